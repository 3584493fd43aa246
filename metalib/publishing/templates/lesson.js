// A lesson's answer boxes and sliders. Their numbers, replies and figures were computed in Python.

// The unit of a number's last decimal place, and how many significant digits it has.
const precision = (value) => {
  if (Number.isInteger(value)) return [1, String(Math.abs(value)).length];
  const [mantissa, exponent] = Math.abs(value).toExponential().split("e");
  const digits = mantissa.replace(".", "").length;
  return [10 ** (exponent - digits + 1), digits];
};

// The rule of teaching/rounding.py, to which a test holds it.
const judge = (scheme, value) => {
  const { replies } = scheme;
  const near = (kind, reach) => scheme[kind].filter(([wrong]) => Math.abs(value - wrong) <= reach);
  const gap = Math.min(...scheme.right.map((right) => Math.abs(value - right)));
  if (gap <= scheme.within) return [true, replies.right];
  const exact = near("mistakes", scheme.exact);
  if (exact.length) return [false, exact[0][1]];

  const [unit, digits] = precision(value);
  const reach = Math.max(unit / 2, scheme.slack) + scheme.exact;
  const mistakes = near("mistakes", reach);
  if (gap <= reach && digits > 1 && !mistakes.length) return [true, replies.right];
  if (gap < unit - scheme.exact && (gap <= reach || mistakes.length)) return [false, replies.coarse];
  const explanations = mistakes.length ? mistakes : near("slips", reach);
  if (explanations.length === 1 && digits > 1) return [false, explanations[0][1]];
  return [false, gap <= scheme.close ? replies.close : replies.otherwise];
};

// Not a form, because JupyterLab shows pages in a frame that may not submit one.
for (const box of document.querySelectorAll(".answer")) {
  const scheme = JSON.parse(box.dataset.scheme);
  const [field, button, status] = box.querySelectorAll("input, button, [role=status]");
  const wordings = [...box.querySelectorAll("template")];
  const check = () => {
    const typed = field.value.trim().replace("−", "-");
    const value = /^[-+.\deE]+$/.test(typed) ? Number(typed) : NaN;
    const [right, reply] = Number.isFinite(value) ? judge(scheme, value) : [false, scheme.replies.unreadable];
    const verdict = Object.assign(document.createElement("b"), { textContent: right ? "Right." : "Not yet." });
    const wording = wordings.find((template) => template.dataset.reply === reply);
    status.className = right ? "right" : "wrong";
    status.replaceChildren(verdict, " ", wording.content.cloneNode(true));
  };
  button.addEventListener("click", check);
  field.addEventListener("keydown", (event) => event.key === "Enter" && check());
  field.addEventListener("input", () => status.replaceChildren());
  box.hidden = false;
}

// The format is that of teaching/frames.py.
const unpack = (packed) => {
  const bytes = Uint8Array.from(atob(packed), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
};

const followSliders = async (figure) => {
  const { pieces, frames } = await unpack(figure.querySelector("script").textContent);
  const sliders = [...figure.querySelectorAll("[type=range]")];
  const refusal = figure.querySelector("[role=status]");
  const still = figure.querySelector("img");
  const moving = Object.assign(still.cloneNode(), { className: "moving" });
  const show = () => {
    let position = 0;
    for (const slider of sliders) {
      const values = JSON.parse(slider.dataset.values);
      position = position * values.length + slider.valueAsNumber;
      slider.nextElementSibling.textContent = values[slider.value];
      slider.setAttribute("aria-valuetext", values[slider.value]);
    }
    const frame = frames[position];
    const refused = figure.classList.toggle("refused", typeof frame === "string");
    refusal.textContent = refused ? frame : "";
    if (!refused) moving.src = `data:image/svg+xml,${encodeURIComponent(frame.map((at) => pieces[at]).join(""))}`;
    const moved = sliders.some((slider) => slider.value !== slider.defaultValue);
    moving.alt = moved ? `The figure at other settings. At the first ones: ${still.alt}` : still.alt;
  };
  sliders.forEach((slider) => slider.addEventListener("input", show));
  show();
  still.className = "still";
  still.after(moving);
  figure.classList.add("live");
};
if ("DecompressionStream" in window) document.querySelectorAll(".explorer").forEach(followSliders);
