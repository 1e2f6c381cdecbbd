"use strict";

// Tables sort by a click on a column's name. They may be added to the page later.
document.addEventListener("click", (event) => {
  const header = event.target.closest("thead th");
  if (!header) return;
  const body = header.closest("table").tBodies[0];
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const compare = (first, second) => {
    const [a, b] = [first, second].map((row) => row.cells[header.cellIndex]);
    const [isNumberA, isNumberB] = [a, b].map((cell) => "number" in cell.dataset);
    if (isNumberA !== isNumberB) return isNumberA ? -1 : 1;
    if (isNumberA) return sign * (a.dataset.number - b.dataset.number);
    return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
  };
  body.append(...[...body.rows].sort(compare));
  for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
});

// A link to a section unfolds it, and the navigation marks the section that is in view.
{
  const nav = document.querySelector("nav");
  const links = [...nav.querySelectorAll("a")];
  const target = (hash) => document.getElementById(hash.slice(1));
  const unfold = (hash) => target(hash)?.matches("details") && (target(hash).open = true);
  const mark = () => {
    const top = (link) => target(link.hash).getBoundingClientRect().top;
    // At the foot of the page, a short section that was asked for cannot reach the top.
    const atFoot = scrollY > 0 && scrollY + innerHeight >= document.documentElement.scrollHeight - 2;
    const asked = atFoot && links.find((link) => link.hash === location.hash && top(link) >= 0);
    const current = asked || links.findLast((link) => top(link) < 90) || links[0];
    if (current.hasAttribute("aria-current")) return;
    for (const link of links) link.removeAttribute("aria-current");
    current.setAttribute("aria-current", "true");
    nav.scrollLeft = current.offsetLeft - (nav.clientWidth - current.offsetWidth) / 2;
  };
  document.addEventListener("click", (event) => {
    const link = event.target.closest("a[href^='#']");
    if (link) unfold(link.hash);
  });
  addEventListener("hashchange", () => (unfold(location.hash), mark()));
  addEventListener("scroll", mark, { passive: true });
  addEventListener("beforeprint", () => {
    for (const part of document.querySelectorAll(".part, .inner, .more")) part.open = true;
  });
  unfold(location.hash);
  mark();
}
