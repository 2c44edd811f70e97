// Draws the map: an orthographic view on a plain canvas, so that it also works where there is no WebGL.
const BACKGROUND = [7, 10, 17];
const HEIGHT_COLOURS = [[24, 46, 92], [30, 110, 190], [50, 190, 225], [150, 240, 225], [245, 252, 255]];

function unpack(text, Type) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Type(bytes.buffer);
}

function quantiles(values, stride, offset, shares) {
  const sample = [], step = stride * Math.ceil(values.length / stride / 20000);
  for (let i = offset; i < values.length; i += step) sample.push(values[i]);
  sample.sort((a, b) => a - b);
  return shares.map(share => sample[Math.floor(share * (sample.length - 1))] ?? 0);
}

const pixel = ([r, g, b]) => (255 << 24 | b << 16 | g << 8 | r) >>> 0;

function heightColour(share) {
  const position = Math.min(Math.max(share, 0), 0.9999) * (HEIGHT_COLOURS.length - 1), index = Math.floor(position);
  return pixel(HEIGHT_COLOURS[index].map((low, k) => low + (HEIGHT_COLOURS[index + 1][k] - low) * (position - index)));
}

class MapView {
  constructor(canvas, data) {
    const { cells, low, step } = data.points;
    this.canvas = canvas;
    this.points = Float32Array.from(unpack(cells, Uint16Array), (cell, i) => low[i % 3] + cell * step[i % 3]);
    this.layers = data.layers.map(layer => ({ ...layer, rows: unpack(layer.rows, Float32Array) }));
    this.cloud = { name: "Map", colour: "#32bee1", shown: true };
    if (data.appearance) {
      const { name, bytes } = data.appearance, values = unpack(bytes, Uint8Array), isColour = name === "Colour";
      const shade = i => isColour ? values.subarray(3 * i, 3 * i + 3) : Array(3).fill(40 + values[i] * 215 / 255);
      const colours = Uint32Array.from({ length: this.points.length / 3 }, (_, i) => pixel(shade(i)));
      this.appearance = { name, colour: "#e8c9a0", shown: isColour, colours };
    }
    if (data.grid) {
      this.grid = { ...data.grid, name: "Grid", colour: "#e6f0ff", shown: true, image: new Image() };
      Object.assign(this.grid.image, { onload: () => this.redraw(), src: `data:image/png;base64,${data.grid.png}` });
    }
    [this.floor, this.top] = quantiles(this.points, 3, 2, [0.01, 0.995]);
    this.flat = this.top - this.floor < 0.05;
    this.cutAt(this.ceilingCut());
    Object.assign(this, { yaw: 0, tilt: 0, scale: 1, centre: [0, 0, 0], magnification: 1, robot: null });
  }

  // Indoors the ceiling would hide everything. It shows as many points at the very top.
  ceilingCut() {
    const [high] = quantiles(this.points, 3, 2, [0.93]), height = this.top - this.floor;
    return !this.flat && this.top - high < 0.06 * height ? this.top - 0.15 * height : Infinity;
  }

  cutAt(height) {
    this.cut = height;
    const span = Math.min(height, this.top) - this.floor, ramp = Array.from({ length: 256 }, (_, i) => heightColour(i / 255));
    const share = z => this.flat ? 0.62 : Math.min(Math.max((z - this.floor) / span, 0), 1) ** 0.8;
    this.colours = Uint32Array.from({ length: this.points.length / 3 }, (_, i) => ramp[share(this.points[3 * i + 2]) * 255 | 0]);
  }

  // Right, up and towards the viewer, in the map's axes.
  axes() {
    const c = Math.cos(this.yaw), s = Math.sin(this.yaw), ct = Math.cos(this.tilt), st = Math.sin(this.tilt);
    return [[c, s, 0], [-s * ct, c * ct, st], [s * st, -c * st, ct]];
  }

  fit(yaw, tilt) {
    Object.assign(this, { yaw, tilt });
    const lines = this.layers.filter(layer => layer.shown && layer.kind !== "ellipses").map(({ rows, kind }) => [rows, kind === "dots" && rows.length > 3000 ? 0.04 : 0]);
    const axes = this.axes();
    // A few far points, such as a bundle's at infinity, must not shrink the rest.
    const spans = axes.map(([a, b, c]) => {
      const ends = [[this.points, 0.015], ...lines].filter(([rows]) => rows.length).flatMap(([rows, outliers]) => {
        const along = Float32Array.from({ length: rows.length / 3 }, (_, i) => a * rows[3 * i] + b * rows[3 * i + 1] + c * rows[3 * i + 2]);
        return quantiles(along, 1, 0, [outliers, 1 - outliers]);
      });
      return ends.length ? [Math.min(...ends), Math.max(...ends)] : [0, 0];
    });
    const [width, height] = spans.map(([low, high]) => Math.max(high - low, 0.01));
    this.scale = 0.86 * Math.min(this.canvas.clientWidth / width, this.canvas.clientHeight / height);
    this.centre = [0, 1, 2].map(k => spans.reduce((sum, [low, high], n) => sum + axes[n][k] * (low + high) / 2, 0));
    this.redraw();
  }

  pan(dx, dy) {
    const [right, up] = this.axes();
    this.centre = this.centre.map((value, k) => value + (up[k] * dy - right[k] * dx) / this.scale);
    this.redraw();
  }

  zoom(factor, x, y) {
    const dx = x - this.canvas.clientWidth / 2, dy = y - this.canvas.clientHeight / 2;
    this.pan(-dx, -dy);
    this.scale = Math.min(Math.max(this.scale * factor, 1e-4), 1e5);
    this.pan(dx, dy);
  }

  turn(dx, dy) {
    this.yaw -= dx / 200;
    this.tilt = Math.min(Math.max(this.tilt - dy / 200, 0), Math.PI / 2);
    this.redraw();
  }

  redraw(cloudToo = true) {
    if (cloudToo) this.image = null;
    this.frame ||= requestAnimationFrame(() => { this.frame = 0; this.draw(); });
  }

  draw() {
    const { canvas } = this, ratio = devicePixelRatio, context = canvas.getContext("2d");
    [canvas.width, canvas.height] = [canvas.clientWidth * ratio, canvas.clientHeight * ratio];
    context.putImageData(this.image ||= this.drawCloud(ratio), 0, 0);
    context.scale(ratio, ratio);
    context.lineJoin = context.lineCap = "round";
    const [right, up] = this.axes(), [cx, cy, cz] = this.centre, [width, height] = [canvas.clientWidth, canvas.clientHeight];
    const along = (axis, rows, i) => this.scale * (axis[0] * (rows[i] - cx) + axis[1] * (rows[i + 1] - cy) + axis[2] * (rows[i + 2] - cz));
    const place = (rows, i) => [width / 2 + along(right, rows, i), height / 2 - along(up, rows, i)];
    this.drawBehind(context, place);
    const ellipsesFirst = [...this.layers].sort((a, b) => (b.kind === "ellipses") - (a.kind === "ellipses"));
    for (const layer of ellipsesFirst.filter(layer => layer.shown)) this.drawLayer(context, layer, place);
    if (this.robot) {
      Object.assign(context, { fillStyle: "#fff", strokeStyle: "#ffffff55", lineWidth: 10 });
      context.stroke(this.discs(this.robot, place, 5));
      context.fill(this.discs(this.robot, place, 5));
    }
    this.drawScaleBar(context, height);
  }

  // The grid and then the background go behind the points, which are already drawn.
  drawBehind(context, place) {
    context.save();
    context.globalCompositeOperation = "destination-over";
    if (this.grid?.shown && this.grid.image.complete) this.drawGrid(context, place);
    context.fillStyle = `rgb(${BACKGROUND})`;
    context.fillRect(0, 0, this.canvas.clientWidth, this.canvas.clientHeight);
    context.restore();
  }

  drawGrid(context, place) {
    const { corner, cell, image } = this.grid, [right, up] = this.axes(), size = cell * this.scale;
    context.save();
    context.transform(right[0] * size, -up[0] * size, right[1] * size, -up[1] * size, ...place(corner, 0));
    context.imageSmoothingEnabled = size < 1;
    context.drawImage(image, 0, 0);
    context.restore();
  }

  drawCloud(ratio) {
    const { width, height } = this.canvas, image = new ImageData(width, height), { points, cut } = this;
    const { colours } = this.appearance?.shown ? this.appearance : this;
    const pixels = new Uint32Array(image.data.buffer);
    if (!this.cloud.shown) return image;
    const depths = new Float32Array(pixels.length).fill(-Infinity), scale = this.scale * ratio, [cx, cy, cz] = this.centre;
    const [[rx, ry], [ux, uy, uz], [nx, ny, nz]] = this.axes();
    const spacing = this.flat ? 0.03 : (this.top - this.floor) / 55;
    const size = Math.round(Math.min(Math.max(this.scale * spacing, 1), 4) * ratio);
    for (let i = 0; i < colours.length; i++) {
      if (points[3 * i + 2] > cut) continue;
      const x = points[3 * i] - cx, y = points[3 * i + 1] - cy, z = points[3 * i + 2] - cz;
      const u = Math.floor((width - size + 1) / 2 + scale * (rx * x + ry * y));
      const v = Math.floor((height - size + 1) / 2 - scale * (ux * x + uy * y + uz * z));
      if (u < 0 || v < 0 || u > width - size || v > height - size) continue;
      const depth = nx * x + ny * y + nz * z;
      for (let row = v; row < v + size; row++) {
        for (let at = row * width + u, end = at + size; at < end; at++) {
          if (depth > depths[at]) { depths[at] = depth; pixels[at] = colours[i]; }
        }
      }
    }
    if (!this.flat) this.shade(pixels, depths, size + 1, 0.35 * this.scale);
    return image;
  }

  // Darkens what lies just behind something nearer, which outlines shapes without needing normals.
  shade(pixels, depths, reach, strength) {
    const below = reach * this.canvas.width, behind = (at, other) => Math.min(Math.max(depths[other] - depths[at], 0) * strength - 2, 8);
    for (let at = below; at < pixels.length - below; at++) {
      if (depths[at] === -Infinity) continue;
      const hidden = Math.max(behind(at, at - reach), 0) + Math.max(behind(at, at + reach), 0)
        + Math.max(behind(at, at - below), 0) + Math.max(behind(at, at + below), 0);
      const light = 256 - 5 * hidden | 0, colour = pixels[at];
      pixels[at] = 0xff000000 | ((colour & 0xff00ff) * light >>> 8) & 0xff00ff | ((colour & 0xff00) * light >>> 8) & 0xff00;
    }
  }

  discs(rows, place, radius) {
    const path = new Path2D();
    for (let i = 0; i < rows.length; i += 3) {
      const [x, y] = place(rows, i);
      path.moveTo(x + radius, y);
      path.arc(x, y, radius, 0, 2 * Math.PI);
    }
    return path;
  }

  drawLayer(context, { kind, colour, rows }, place) {
    const crowded = rows.length > 1500;
    Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth: kind === "line" && rows.length < 9000 ? 2.2 : 1.1 });
    if (kind === "dots") return context.fill(this.discs(rows, place, crowded ? 1.3 : 3.2));
    if (kind === "ellipses") return this.drawEllipses(context, rows, place);
    const path = new Path2D();
    for (let i = 0; i < rows.length; i += 3) path[kind === "segments" && i % 6 === 0 ? "moveTo" : "lineTo"](...place(rows, i));
    context.setLineDash(kind === "dashes" ? [5, 7] : []);
    context.globalAlpha = kind === "segments" && crowded ? 0.8 : 1;
    context.stroke(path);
    context.globalAlpha = 1;
    context.setLineDash([]);
    // A closed loop has no length, so its ends are marked too.
    if (kind === "segments" && !crowded) context.fill(this.discs(rows, place, rows.length > 600 ? 1.8 : 3));
  }

  // Each is the outline of a 3 sigma ellipsoid as seen from here. Those that would crowd the last are left out.
  drawEllipses(context, rows, place) {
    const [right, up] = this.axes(), reach = 3 * this.magnification * this.scale;
    let last = [Infinity, 0];
    for (let i = 0; i < rows.length; i += 12) {
      const [x, y] = place(rows, i);
      const form = (a, b) => a.reduce((sum, ai, m) => sum + ai * b.reduce((inner, bi, n) => inner + bi * rows[i + 3 + 3 * m + n], 0), 0);
      const xx = form(right, right), xy = form(right, up), yy = form(up, up), spread = Math.hypot((xx - yy) / 2, xy);
      const [major, minor] = [spread, -spread].map(shift => reach * Math.sqrt(Math.max((xx + yy) / 2 + shift, 0)));
      if (Math.hypot(x - last[0], y - last[1]) < Math.max(26, 1.5 * major)) continue;
      last = [x, y];
      context.beginPath();
      context.ellipse(x, y, major, minor, -Math.atan2(2 * xy, xx - yy) / 2, 0, 2 * Math.PI);
      context.globalAlpha = 0.6;
      context.stroke();
    }
    context.globalAlpha = 1;
  }

  drawScaleBar(context, height) {
    const power = 10 ** Math.floor(Math.log10(140 / this.scale));
    const length = power * [5, 2, 1].find(digit => digit * power * this.scale <= 140.01);
    context.fillStyle = "#070a11cc";
    context.fillRect(9, height - 38, length * this.scale + 14, 30);
    Object.assign(context, { fillStyle: "#c9d4e5", font: "12px system-ui, sans-serif" });
    context.fillRect(16, height - 16, length * this.scale, 2);
    context.fillText(`${+length.toPrecision(1)} m`, 16, height - 22);
  }
}
