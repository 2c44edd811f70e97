// The two canvases: the map with its graph, and a pair of scans.
const PART_COLOURS = [[120, 150, 185], [190, 120, 220], [120, 200, 120], [220, 200, 110], [220, 130, 130]];
const SCAN_COLOURS = ["#32bee1", "#ffb020"];
const PICK_PIXELS = 8;
const DRAG_PIXELS = 4;
const BAD_CHI2 = 20;

// A canvas in metres, with y up, that pans and zooms.
class View {
  constructor(canvas) {
    Object.assign(this, { canvas, centre: [0, 0], scale: 20, context: canvas.getContext("2d") });
    new ResizeObserver(() => this.redraw()).observe(canvas);
    canvas.addEventListener("contextmenu", event => event.preventDefault());
    canvas.addEventListener("wheel", event => this.zoom(event), { passive: false });
    canvas.addEventListener("pointerdown", event => {
      canvas.setPointerCapture(event.pointerId);
      this.press = { at: [event.offsetX, event.offsetY], dragged: false };
    });
    canvas.addEventListener("pointermove", event => {
      const now = [event.offsetX, event.offsetY], press = this.press;
      if (!press || (!press.dragged && distance(now, press.at) < DRAG_PIXELS)) return;
      this.drag(this.toWorld(press.at), this.toWorld(now), event);
      this.press = { at: now, dragged: true };
      this.redraw();
    });
    canvas.addEventListener("pointerup", () => {
      if (this.press && !this.press.dragged) this.click?.(this.press.at);
      this.press = null;
    });
  }

  toScreen([x, y]) {
    const { clientWidth, clientHeight } = this.canvas;
    return [clientWidth / 2 + (x - this.centre[0]) * this.scale, clientHeight / 2 - (y - this.centre[1]) * this.scale];
  }

  toWorld([u, v]) {
    const { clientWidth, clientHeight } = this.canvas;
    return [this.centre[0] + (u - clientWidth / 2) / this.scale, this.centre[1] - (v - clientHeight / 2) / this.scale];
  }

  drag(from, to) {
    this.centre = this.centre.map((value, axis) => value + from[axis] - to[axis]);
  }

  zoom(event) {
    event.preventDefault();
    const at = [event.offsetX, event.offsetY], before = this.toWorld(at);
    this.scale *= event.deltaY < 0 ? 1.25 : 0.8;
    View.prototype.drag.call(this, before, this.toWorld(at));
    this.redraw();
  }

  // Shows the points, but for a share of strays on each side.
  fit(points, margin, strays = 0) {
    const spans = [0, 1].map(axis => {
      const values = Float64Array.from(points, point => point[axis]).sort(), skip = Math.floor(strays * values.length);
      return [(values[skip] ?? 0) - margin, (values.at(-1 - skip) ?? 0) + margin];
    });
    this.centre = spans.map(([low, high]) => (low + high) / 2);
    const sizes = [this.canvas.clientWidth, this.canvas.clientHeight];
    this.scale = Math.min(...spans.map(([low, high], axis) => sizes[axis] / (high - low)));
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.canvas.width = this.canvas.clientWidth;
      this.canvas.height = this.canvas.clientHeight;
      if (this.canvas.width && this.canvas.height) this.draw();
    });
  }

  dots(points, colour, size) {
    this.context.fillStyle = colour;
    for (const point of points) {
      const [u, v] = this.toScreen(point);
      this.context.fillRect(u - size / 2, v - size / 2, size, size);
    }
  }

  lines(pairs, colour, width, dashes = []) {
    const context = this.context;
    Object.assign(context, { strokeStyle: colour, lineWidth: width, lineCap: "round" });
    context.setLineDash(dashes);
    context.beginPath();
    for (const [from, to] of pairs) {
      context.moveTo(...this.toScreen(from));
      context.lineTo(...this.toScreen(to));
    }
    context.stroke();
  }
}

class MapView extends View {
  position(row) {
    return [this.map.poses[row][3], this.map.poses[row][7]];
  }

  draw() {
    if (!this.map) return;
    const { poses, steps, closures } = this.map, ends = rows => rows.map(row => this.position(row));
    this.drawPoints();
    this.lines(steps.map(ends), "#8fa3bf", 1);
    this.dots(ends([...poses.keys()]), "#e6ecf5", 3);
    for (const closure of closures) {
      const colour = !closure.enabled ? "#77808f" : closure.chi2 > BAD_CHI2 ? "#ff4040" : "#4dffb0";
      this.lines([ends(closure.ends)], colour, 2, closure.enabled ? [] : [3, 5]);
      this.dots([middle(...ends(closure.ends))], colour, 6);
    }
    this.selected.forEach((row, index) => this.dots([this.position(row)], SCAN_COLOURS[index], 11));
  }

  drawPoints() {
    const { width, height } = this.canvas, { poses, parts, counts, points } = this.map;
    const image = this.context.createImageData(width, height), pixels = new Uint32Array(image.data.buffer);
    const [left, top] = this.toWorld([0, 0]);
    let i = 0;
    poses.forEach((T, row) => {
      const [r, g, b] = PART_COLOURS[parts[row] % PART_COLOURS.length];
      for (const end = i + 3 * counts[row]; i < end; i += 3) {
        const u = (T[0] * points[i] + T[1] * points[i + 1] + T[2] * points[i + 2] + T[3] - left) * this.scale;
        const v = (top - T[4] * points[i] - T[5] * points[i + 1] - T[6] * points[i + 2] - T[7]) * this.scale;
        if (u >= 0 && u < width && v >= 0 && v < height) pixels[(v | 0) * width + (u | 0)] = 255 << 24 | b << 16 | g << 8 | r;
      }
    });
    this.context.putImageData(image, 0, 0);
  }

  // The nearest keyframe or closure. A closure's line counts as further, so that the keyframes at its ends can be picked.
  click(at) {
    if (!this.map) return;
    const screen = row => this.toScreen(this.position(row));
    const candidates = [...this.map.poses.keys()].map(row => ({ row, apart: distance(at, screen(row)) }));
    for (const closure of this.selected.length === 1 ? [] : this.map.closures) {
      const ends = closure.ends.map(screen);
      const apart = Math.min(distance(at, middle(...ends)), distanceToLine(at, ...ends) + PICK_PIXELS / 2);
      candidates.push({ closure, apart });
    }
    const nearest = candidates.reduce((best, each) => each.apart < best.apart ? each : best);
    this.onPick(nearest.apart < PICK_PIXELS ? nearest : {});
  }
}

// The first scan stays at the origin. The second is at `pose`: x, y and its turn in radians.
class ScanView extends View {
  show({ scans, pose }, movable) {
    Object.assign(this, { scans, pose, movable });
    this.fit([...scans[0].own, ...this.moved(scans[1].own)], 1.5, 0.02);
    this.redraw();
  }

  moved(points) {
    const [x, y, turn] = this.pose, cos = Math.cos(turn), sin = Math.sin(turn);
    return points.map(([u, v]) => [x + cos * u - sin * v, y + sin * u + cos * v]);
  }

  drag(from, to, event) {
    if (!this.movable || event.buttons !== 1) return super.drag(from, to);
    const [x, y, turn] = this.pose, bearing = point => Math.atan2(point[1] - y, point[0] - x);
    this.onMove(event.shiftKey ? [x, y, turn + bearing(to) - bearing(from)] : [x + to[0] - from[0], y + to[1] - from[1], turn]);
  }

  draw() {
    this.scans?.forEach(({ own, around }, index) => {
      const placed = points => index ? this.moved(points) : points;
      this.dots(placed(around), `${SCAN_COLOURS[index]}60`, 1.5);
      this.dots(placed(own), SCAN_COLOURS[index], 2);
      this.dots(placed([[0, 0]]), SCAN_COLOURS[index], 9);
    });
  }
}

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const middle = (a, b) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];

function distanceToLine(point, a, b) {
  const along = ((point[0] - a[0]) * (b[0] - a[0]) + (point[1] - a[1]) * (b[1] - a[1])) / (distance(a, b) ** 2 || 1);
  const share = Math.min(Math.max(along, 0), 1);
  return distance(point, [a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1])]);
}
