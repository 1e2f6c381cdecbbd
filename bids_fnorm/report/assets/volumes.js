// The volumes that report/viewer/packing.py embeds. Points are RAS millimetres, whatever a volume's axis order.

class Volume {
  static async unpack({ shape, toVoxel, smooth, content }) {
    const text = atob(content);
    const deflated = new Uint8Array(text.length);
    for (let n = 0; n < text.length; n++) deflated[n] = text.charCodeAt(n);
    const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const size = shape[0] * shape[1] * shape[2];
    const values = new Int32Array(size);
    for (let plane = 0; plane * size < bytes.length; plane++) {
      for (let n = 0; n < size; n++) values[n] |= bytes[plane * size + n] << (8 * plane);
    }
    for (let n = 0; n < size; n++) values[n] = (values[n] >>> 1) ^ -(values[n] & 1);
    const strides = [shape[1] * shape[2], shape[2], 1];
    for (let axis = 0; smooth && axis < 3; axis++) {
      const [stride, span] = [strides[axis], strides[axis] * shape[axis]];
      for (let start = 0; start < size; start += span) {
        for (let n = start + stride; n < start + span; n++) values[n] += values[n - stride];
      }
    }
    return Object.assign(new Volume(), { shape, toVoxel, values });
  }

  // Voxel indices, to be rounded down. The nudge makes a point midway between two voxels choose the same one
  // in any axis order.
  indices([x, y, z]) {
    return this.toVoxel.map((row) => row[0] * (x + 1e-3) + row[1] * (y + 1e-3) + row[2] * (z + 1e-3) + row[3] + 0.5);
  }

  // The value of the voxel that holds a point; 0 outside the volume.
  at(point) {
    return this.cut(point, [0, 0, 0], [0, 0, 0], 1, 1)[0];
  }

  // The same for a picture of points, from its corner in steps across and down.
  cut(corner, across, down, width, height) {
    const step = (by) => this.toVoxel.map((row) => row[0] * by[0] + row[1] * by[1] + row[2] * by[2]);
    const [[i0, j0, k0], [ia, ja, ka], [id, jd, kd]] = [this.indices(corner), step(across), step(down)];
    const [[ni, nj, nk], values, picture] = [this.shape, this.values, new Int32Array(width * height)];
    for (let row = 0, n = 0; row < height; row++) {
      let [i, j, k] = [i0 + row * id, j0 + row * jd, k0 + row * kd];
      for (let column = 0; column < width; column++, n++, i += ia, j += ja, k += ka) {
        if (i >= 0 && j >= 0 && k >= 0 && i < ni && j < nj && k < nk) {
          picture[n] = values[((i | 0) * nj + (j | 0)) * nk + (k | 0)];
        }
      }
    }
    return picture;
  }
}
