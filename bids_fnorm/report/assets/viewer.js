// The viewer's controls: which map is shown, where the crosshair is, and which voxels are coloured.

class Viewer {
  constructor(root, data) {
    Object.assign(this, { root, data, point: [0, 0, 0], asked: null, shown: null });
    const find = (selector) => root.querySelector(selector);
    [this.chooser, this.correction, this.slider] = ["#map", "#correction", "#threshold"].map(find);
    this.coordinates = [...root.querySelectorAll(".place input")];
    this.greys = Int32Array.from({ length: data.greys + 1 }, (_, n) => {
      const grey = Math.round(205 * (n / data.greys) ** 1.4);
      return pixel(grey, grey, grey);
    });
    this.backdrop = Promise.all([Volume.unpack(data.anatomy), data.atlas && Volume.unpack(data.atlas.labels)]);

    const choose = () => this.open(this.chooser.value, find("#hold").checked ? this.point : null);
    this.chooser.addEventListener("change", choose);
    for (const button of root.querySelectorAll("[data-turn]")) {
      button.addEventListener("click", () => {
        const count = this.chooser.options.length;
        this.chooser.selectedIndex = (this.chooser.selectedIndex + Number(button.dataset.turn) + count) % count;
        choose();
      });
    }
    this.correction.addEventListener("change", () => {
      this.preferred = this.correction.selectedOptions[0].text;
      this.resetThreshold();
    });
    this.slider.addEventListener("input", () => this.recolour());
    this.coordinates.forEach((input, axis) => {
      input.addEventListener("change", () => {
        const typed = input.valueAsNumber;
        this.moveTo(this.point.map((mm, own) => (own === axis && Number.isFinite(typed) ? typed : mm)));
      });
    });
    new ResizeObserver(() => this.shown && this.draw()).observe(find(".layers"));
  }

  // Show a map at a point, or at its peak.
  async open(key, point) {
    const map = this.data.maps[key];
    this.asked = this.chooser.value = key;
    if (this.shown?.key !== key) {
      this.root.setAttribute("aria-busy", "true");
      const unpacked = map.layers.map(async (layer) => {
        const [levels, flags] = await Promise.all([layer.levels, layer.flags].map(Volume.unpack));
        return { ...layer, levels, flags };
      });
      const layers = await Promise.all(unpacked);
      [this.anatomy, this.regions] = await this.backdrop;
      if (this.asked !== key) return; // another was chosen meanwhile
      this.shown = { ...map, key, layers };
      this.layOut();
    }
    this.moveTo(point ?? map.layers[map.leading].peak);
    this.root.setAttribute("aria-busy", "false");
  }

  layOut() {
    const { layers, corrections, legend, limit, decimals, caption, leading, threshold, trimmed } = this.shown;
    const extents = [this.data.extent, ...layers.map((layer) => layer.extent)];
    // Ending on half millimetres puts the anatomy's pixels on whole ones, where a template has its voxels.
    this.extent = [
      [0, 1, 2].map((axis) => Math.min(...extents.map(([low]) => low[axis])) - 0.5),
      [0, 1, 2].map((axis) => Math.max(...extents.map(([, high]) => high[axis])) + 0.5),
    ];
    const rows = layers.map((layer) => {
      const isReported = layers.length > 1 && layer.name === this.data.reported;
      layer.panes = PLANES.map((plane) => new Pane(plane, this.extent, layer.name, (point) => this.moveTo(point)));
      layer.readout = element("output");
      const title = [element("b", layer.name), isReported ? element("small", "the arm to report") : ""];
      const planes = element("div.planes", ...layer.panes.map((pane) => pane.canvas));
      return element("div.layer", element("header", ...title, layer.readout), planes);
    });
    this.root.querySelector(".layers").replaceChildren(...rows);
    this.root.querySelector("#about").textContent = caption;

    const choices = corrections.map((name, bit) => new Option(name, 2 << bit));
    if (!trimmed || !corrections.length) choices.push(new Option("uncorrected", 1));
    this.correction.replaceChildren(...choices);
    this.correction.selectedIndex = Math.max(0, choices.findIndex((choice) => choice.text === this.preferred));
    this.correction.hidden = !corrections.length;
    this.slider.parentNode.hidden = legend.length > 0;
    const min = trimmed && !corrections.length ? threshold : 0;
    Object.assign(this.slider, { min, max: Math.max(limit, threshold), step: (10 ** -decimals).toFixed(decimals) });
    this.showTable(leading);
    this.resetThreshold(false);
  }

  showTable(chosen) {
    const { key, layers } = this.shown;
    const tables = layers.map((_, n) => document.getElementById(`table-${key}-${n}`));
    const tabs = layers.map((layer, n) => {
      const tab = element("button", layer.name);
      tab.setAttribute("aria-pressed", n === chosen);
      tab.addEventListener("click", () => {
        this.showTable(n);
        this.root.querySelector(".tabs [aria-pressed=true]").focus();
      });
      return tab;
    });
    const [bar, listed] = [".tabs", ".listed"].map((selector) => this.root.querySelector(selector));
    bar.replaceChildren(element("b", "Clusters"), ...(tabs.length > 1 ? tabs : []));
    bar.hidden = !tables[chosen];
    listed.replaceChildren(tables[chosen]?.content.cloneNode(true) ?? "");
    for (const row of listed.querySelectorAll(".leads")) row.tabIndex = 0;
    this.markRow();
  }

  markRow() {
    for (const row of this.root.querySelectorAll("tr[data-point]")) {
      const isHere = pointOf(row).every((mm, axis) => Math.abs(mm - this.point[axis]) < 0.11);
      isHere ? row.setAttribute("aria-current", "true") : row.removeAttribute("aria-current");
    }
  }

  // A correction is a threshold of its own, so the slider then starts at 0.
  resetThreshold(draws = true) {
    this.slider.value = this.correction.value === "1" ? this.shown.threshold : 0;
    this.recolour(draws);
  }

  recolour(draws = true) {
    const { legend, limit, decimals, palette, signed, unit } = this.shown;
    const [needed, steps] = [Number(this.correction.value), 10 ** decimals];
    const [least, perLevel] = [Math.round(this.slider.valueAsNumber * steps), 255 / (limit * steps || 1)];
    const [above, below] = [palette ?? "warm", palette ?? "cool"].map((name) => this.data.palettes[name]);
    const [up, down, labels] = [ramp(above), ramp(below), legend.map(([, colour]) => pixel(...channels(colour)))];
    this.colour = (level, flags) => {
      if (legend.length) return labels[level - 1];
      if (!(flags & needed) || Math.abs(level) < least) return 0;
      return level < 0 ? down[palette ? 0 : Math.round(-level * perLevel)] : up[Math.round(level * perLevel)];
    };
    const size = signed ? `|${unit}|` : unit;
    this.root.querySelector("#cut").textContent = `${size} ≥ ${(least / steps).toFixed(decimals)}`;

    const swatch = (kind, background) => Object.assign(element(kind), { style: `background: ${background}` });
    const isTwoSided = signed && !palette;
    const colours = isTwoSided ? [...[...below].reverse(), ...above] : above;
    const end = limit.toFixed(decimals);
    const scale = legend.length
      ? legend.map(([text, colour]) => element("span", swatch("i", colour), ` ${text}\u2002`))
      : [isTwoSided ? `-${end}` : "0", swatch("i.ramp", `linear-gradient(90deg, ${colours})`), end];
    this.root.querySelector(".scale").replaceChildren(...scale);
    if (draws) this.draw();
  }

  moveTo(point) {
    const [low, high] = this.extent;
    this.point = point.map((mm, axis) => Math.min(Math.max(mm, low[axis] + 0.5), high[axis] - 0.5));
    this.coordinates.forEach((input, axis) => (input.value = Number(this.point[axis].toFixed(1))));
    const region = this.regions && (this.data.atlas.names[this.regions.at(this.point)] ?? "no named region");
    this.root.querySelector("#region").textContent = region || "";
    this.markRow();
    this.draw();
  }

  draw() {
    // Labels and amounts may fill the brain, so the anatomy shows through them.
    const opacity = this.shown.legend.length || this.shown.palette === "amount" ? 0.72 : 1;
    for (const layer of this.shown.layers) {
      layer.readout.textContent = this.reading(layer);
      for (const pane of layer.panes) pane.draw(this.point, this.anatomy, this.greys, layer, this.colour, opacity);
    }
  }

  // What a layer holds under the crosshair, in words.
  reading(layer) {
    const { legend, decimals, unit, empty, corrections } = this.shown;
    const [level, flags] = [layer.levels.at(this.point), layer.flags.at(this.point)];
    if (!flags) return empty;
    if (legend.length) return legend[level - 1][0];
    const value = `${unit} = ${(level / 10 ** decimals).toFixed(decimals)}`;
    if (!corrections.length) return value;
    const strictest = corrections.findIndex((_, bit) => flags & (2 << bit));
    if (strictest < 0) return `${value}, not significant`;
    return `${value}, ${corrections[strictest]}${strictest ? " only" : ""}`;
  }
}

function element(kind, ...children) {
  const [tag, className] = kind.split(".");
  const made = Object.assign(document.createElement(tag), className && { className });
  made.append(...children);
  return made;
}

const pointOf = (source) => source.dataset.point?.split(" ").map(Number);

// Rows, buttons and pictures anywhere on the page lead to their place in the viewer.
function followLeads(viewer) {
  for (const source of document.querySelectorAll(".leads")) {
    if (source.dataset.map in viewer.data.maps) {
      source.tabIndex = 0;
    } else {
      source.classList.remove("leads");
      Object.assign(source, { disabled: true, title: "Not in the viewer, to keep this file small" });
    }
  }
  const follow = (source) => {
    viewer.open(source.dataset.map ?? viewer.shown.key, pointOf(source));
    if (!viewer.root.contains(source)) {
      history.pushState(null, "", "#viewer"); // so that Back returns to the source
      viewer.root.scrollIntoView();
      viewer.chooser.focus({ preventScroll: true });
    } else {
      viewer.root.querySelector(".screen").scrollIntoView({ block: "nearest" });
    }
  };
  document.addEventListener("click", (event) => {
    const source = event.target.closest(".leads");
    if (source && !event.target.closest("a")) follow(source);
  });
  document.addEventListener("keydown", (event) => {
    if (event.target.matches("tr.leads") && ["Enter", " "].includes(event.key)) {
      event.preventDefault();
      follow(event.target);
    }
  });
}

{
  const root = document.getElementById("viewer");
  if (root && "DecompressionStream" in window) {
    const viewer = new Viewer(root, JSON.parse(document.getElementById("viewer-data").textContent));
    followLeads(viewer);
    // Filling the viewer pushes down a section that the page was opened at.
    viewer.open(viewer.data.first).then(() => document.getElementById(location.hash.slice(1))?.scrollIntoView());
  } else if (root) {
    root.querySelector(".stage").replaceChildren(element("p.warning", "The viewer needs a browser from 2023 or later."));
  }
}
