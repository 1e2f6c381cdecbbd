"use strict";

for (const header of document.querySelectorAll("th")) {
  header.addEventListener("click", () => {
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
}

for (const viewer of document.querySelectorAll(".viewer")) {
  const slider = viewer.querySelector("input");
  const labels = JSON.parse(slider.dataset.labels);
  const show = () => {
    for (const mosaic of viewer.querySelectorAll(".window img")) {
      mosaic.style.transform = `translateY(${(-100 * slider.value) / labels.length}%)`;
    }
    viewer.querySelector("output").textContent = labels[slider.value];
  };
  slider.addEventListener("input", show);
  viewer.querySelector("button").addEventListener("click", () => {
    const [first, second] = viewer.querySelectorAll(".pane");
    first.before(second);
  });
  show();
}

for (const link of document.querySelectorAll("nav a")) {
  link.addEventListener("click", () => (document.querySelector(link.hash).open = true));
}
