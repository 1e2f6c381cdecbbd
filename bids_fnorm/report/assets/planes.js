// One slice on a canvas: anatomy, a map's voxels as they are, and the crosshair. Left is drawn on the left.

// The world axes that run to the right and upwards in each plane, the one it cuts, and the marks of its sides.
const PLANES = [
  { name: "sagittal", right: 1, up: 2, depth: 0, sides: "PA" },
  { name: "coronal", right: 0, up: 2, depth: 1, sides: "LR" },
  { name: "axial", right: 0, up: 1, depth: 2, sides: "LR" },
];

// An opaque pixel, as ImageData holds it on a little-endian machine.
const pixel = (red, green, blue) => (255 << 24) | (blue << 16) | (green << 8) | red;
const channels = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));

// 256 pixels that run through the colours.
function ramp(colours) {
  const stops = colours.map(channels);
  return Int32Array.from({ length: 256 }, (_, n) => {
    const place = (n / 255) * (stops.length - 1);
    const low = Math.min(Math.floor(place), stops.length - 2);
    return pixel(...stops[low].map((value, c) => Math.round(value + (place - low) * (stops[low + 1][c] - value))));
  });
}

class Pane {
  // The extent is the least and the greatest point in view. onMove is told of each point that the user picks.
  constructor(plane, extent, label, onMove) {
    const [low, high] = extent;
    Object.assign(this, { plane, left: low[plane.right], top: high[plane.up] });
    [this.width, this.height] = [plane.right, plane.up].map((axis) => high[axis] - low[axis]);
    const canvas = (this.canvas = document.createElement("canvas"));
    canvas.tabIndex = 0;
    canvas.dataset.plane = plane.name;
    canvas.setAttribute("role", "img");
    canvas.setAttribute("aria-label", `${plane.name} slice, ${label}`);
    canvas.style.cssText = `flex: ${this.width} 1 0; width: 0; aspect-ratio: ${this.width} / ${this.height}`;
    const pick = (event) => {
      const box = canvas.getBoundingClientRect();
      const point = [...this.point];
      point[plane.right] = Math.round(this.left + ((event.clientX - box.left) / box.width) * this.width);
      point[plane.up] = Math.round(this.top - ((event.clientY - box.top) / box.height) * this.height);
      onMove(point);
    };
    // A finger may be about to scroll the page, so it picks only as it lifts or slides sideways.
    canvas.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      canvas.setPointerCapture(event.pointerId);
      this.pressedAt = event.clientX;
      if (event.pointerType !== "touch") pick(event);
    });
    canvas.addEventListener("pointermove", (event) => {
      const slides = event.pointerType !== "touch" || Math.abs(event.clientX - this.pressedAt) > 8;
      if (canvas.hasPointerCapture(event.pointerId) && slides) pick(event);
    });
    canvas.addEventListener("pointerup", (event) => canvas.hasPointerCapture(event.pointerId) && pick(event));
    canvas.addEventListener("keydown", (event) => {
      const { right, up, depth } = plane;
      const move = {
        ArrowLeft: [right, -1], ArrowRight: [right, 1], ArrowDown: [up, -1], ArrowUp: [up, 1],
        PageDown: [depth, -1], PageUp: [depth, 1],
      }[event.key];
      if (!move || event.altKey || event.metaKey) return;
      event.preventDefault();
      onMove(this.point.map((mm, axis) => (axis === move[0] ? mm + move[1] * this.stepMm : mm)));
    });
  }

  // The volume's values in this plane, at perMm pixels to the millimetre.
  cut(volume, perMm) {
    const { right, up, depth } = this.plane;
    const [corner, across, down] = [[0, 0, 0], [0, 0, 0], [0, 0, 0]];
    [corner[right], corner[up], corner[depth]] = [this.left + 0.5 / perMm, this.top - 0.5 / perMm, this.point[depth]];
    [across[right], down[up]] = [1 / perMm, -1 / perMm];
    return volume.cut(corner, across, down, this.width * perMm, this.height * perMm);
  }

  picture(perMm, colourAt) {
    const image = new ImageData(this.width * perMm, this.height * perMm);
    const pixels = new Int32Array(image.data.buffer);
    for (let n = 0; n < pixels.length; n++) pixels[n] = colourAt(n);
    const canvas = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
    canvas.getContext("2d").putImageData(image, 0, 0);
    return canvas;
  }

  // colour(level, flags) gives a voxel's pixel, or 0 to let the anatomy show.
  draw(point, anatomy, greys, layer, colour, opacity) {
    const { right, up, depth, sides } = this.plane;
    const isNewSlice = this.point?.[depth] !== point[depth];
    Object.assign(this, { point, stepMm: layer.step });
    if (isNewSlice) {
      const grey = this.cut(anatomy, 1);
      this.ground = this.picture(1, (n) => greys[grey[n]]);
    }
    if (isNewSlice || this.colour !== colour) {
      const [levels, flags] = [this.cut(layer.levels, 2), this.cut(layer.flags, 2)];
      this.overlay = this.picture(2, (n) => flags[n] && colour(levels[n], flags[n]));
      this.colour = colour;
    }
    const [canvas, dots] = [this.canvas, devicePixelRatio];
    canvas.width = Math.max(1, Math.round(canvas.clientWidth * dots));
    const scale = canvas.width / this.width;
    canvas.height = Math.max(1, Math.round(this.height * scale));
    const context = canvas.getContext("2d");
    context.imageSmoothingQuality = "high";
    context.drawImage(this.ground, 0, 0, canvas.width, canvas.height);
    context.imageSmoothingEnabled = false;
    context.globalAlpha = opacity;
    context.drawImage(this.overlay, 0, 0, canvas.width, canvas.height);
    context.globalAlpha = 1;

    const [x, y] = [(point[right] - this.left) * scale, (this.top - point[up]) * scale].map(Math.round);
    const [gap, line] = [5 * dots, Math.round(dots)];
    context.fillStyle = "#5ef2a0b0";
    context.fillRect(0, y, x - gap, line);
    context.fillRect(x + gap, y, canvas.width, line);
    context.fillRect(x, 0, line, y - gap);
    context.fillRect(x, y + gap, line, canvas.height);
    context.fillStyle = "#c6ccd4";
    context.font = `${11 * dots}px system-ui, sans-serif`;
    context.fillText(sides[0], 6 * dots, 13 * dots);
    context.textAlign = "right";
    context.fillText(sides[1], canvas.width - 6 * dots, 13 * dots);
  }
}
