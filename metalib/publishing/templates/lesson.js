// A lesson's answer boxes. Their numbers and replies were computed in Python.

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

for (const form of document.querySelectorAll("form.answer")) {
  const scheme = JSON.parse(form.dataset.scheme);
  const status = form.querySelector("[role=status]");
  const wordings = [...form.querySelectorAll("template")];
  form.addEventListener("input", () => status.replaceChildren());
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const typed = form.elements.answer.value.trim().replace("−", "-");
    const value = /^[-+.\deE]+$/.test(typed) ? Number(typed) : NaN;
    const [right, reply] = Number.isFinite(value) ? judge(scheme, value) : [false, scheme.replies.unreadable];
    const verdict = Object.assign(document.createElement("b"), { textContent: right ? "Right." : "Not yet." });
    const wording = wordings.find((template) => template.dataset.reply === reply);
    status.className = right ? "right" : "wrong";
    status.replaceChildren(verdict, " ", wording.content.cloneNode(true));
  });
  form.hidden = false;
}
