// Conveniences only: the page reads without them.

// The contents stay open beside the text, and fold away where they would sit above it.
const contents = document.querySelector("nav details");
const wide = matchMedia("(min-width: 68rem)");
const fitContents = () => {
  contents.open = wide.matches;
  contents.querySelector("summary").tabIndex = wide.matches ? -1 : 0;
};
wide.addEventListener("change", fitContents);
// Beside the text their title takes no clicks, so nothing else may shut them either.
contents.addEventListener("toggle", () => { contents.open ||= wide.matches; });
fitContents();

// Mark the section that is being read.
const links = [...contents.querySelectorAll("a")];
const headings = links.map((link) => document.getElementById(link.getAttribute("href").slice(1)));
const markSection = () => {
  const passed = headings.findLastIndex((h) => h.getBoundingClientRect().top < innerHeight / 4);
  const atEnd = scrollY > 0 && scrollY + innerHeight >= document.body.scrollHeight - 2;
  const current = atEnd ? links.length - 1 : Math.max(passed, 0);
  links.forEach((link, position) => link.setAttribute("aria-current", position === current));
};
addEventListener("scroll", markSection, { passive: true });
markSection();

// Paper neither unfolds nor scrolls: open the folded tables, and shrink those that are too wide.
const PRINTED_WIDTH = 620;
let unfolded = [];
addEventListener("beforeprint", () => {
  unfolded = [...document.querySelectorAll("details:is(.printed, .entries):not([open])")];
  unfolded.forEach((fold) => { fold.open = true; });
  for (const table of document.querySelectorAll(".ruled table")) {
    table.style.cssText = "width: min-content; zoom: 1";
    table.style.cssText = `--fit: ${PRINTED_WIDTH / Math.max(table.offsetWidth, 1)}`;
  }
});
addEventListener("afterprint", () => unfolded.forEach((fold) => { fold.open = false; }));
