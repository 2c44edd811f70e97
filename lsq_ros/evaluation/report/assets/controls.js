// Connects the map to the mouse, fingers, buttons and sliders.
const element = id => document.getElementById(id);
const view = new MapView(element("map"), DATA);
const track = unpack(DATA.track, Float32Array);
const MAGNIFICATIONS = [1, 3, 10, 30, 100, 300, 1000, 3000, 10000, 30000];
const PLAY_SECONDS = 15;

function showPose(index) {
  element("time").value = index;
  element("clock").textContent = `${track[4 * index].toFixed(1)} s`;
  view.robot = track.subarray(4 * index + 1, 4 * index + 4);
  view.redraw(false);
}

function showTime(seconds) {
  let nearest = 0;
  for (let i = 0; i < track.length / 4; i++) {
    if (Math.abs(track[4 * i] - seconds) < Math.abs(track[4 * nearest] - seconds)) nearest = i;
  }
  showPose(nearest);
}

function setUpLayers() {
  for (const layer of [...(view.points.length ? [view.cloud] : []), ...[view.appearance, view.grid].filter(Boolean), ...view.layers]) {
    const button = document.createElement("button"), dot = document.createElement("i");
    dot.style.background = layer.colour;
    button.append(dot, layer.name);
    button.setAttribute("aria-pressed", layer.shown);
    button.onclick = () => {
      button.setAttribute("aria-pressed", layer.shown = !layer.shown);
      view.redraw();
    };
    element("layers").append(button);
  }
}

function setUpPointer(canvas) {
  const pointers = new Map();
  canvas.oncontextmenu = event => event.preventDefault();
  canvas.ondblclick = () => view.fit(view.yaw, view.tilt);
  canvas.onpointerup = canvas.onpointercancel = event => pointers.delete(event.pointerId);
  canvas.onpointerdown = event => {
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
  };
  canvas.onpointermove = event => {
    if (!pointers.has(event.pointerId)) return;
    const [x0, y0] = pointers.get(event.pointerId), x = event.offsetX, y = event.offsetY;
    const [, other] = [...pointers].find(([id]) => id !== event.pointerId) ?? [];
    pointers.set(event.pointerId, [x, y]);
    if (other) view.zoom(Math.hypot(x - other[0], y - other[1]) / (Math.hypot(x0 - other[0], y0 - other[1]) || 1), ...other);
    else if (event.buttons & 2 || event.shiftKey) view.turn(x - x0, y - y0);
    else view.pan(x - x0, y - y0);
  };
  canvas.addEventListener("wheel", event => {
    event.preventDefault();
    view.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
  }, { passive: false });
  new ResizeObserver(() => view.redraw()).observe(canvas);
}

function setUpTimeline() {
  const last = track.length / 4 - 1, slider = element("time"), button = element("play");
  let timer = 0;
  const stop = () => { clearInterval(timer); timer = 0; button.textContent = "Play"; };
  slider.max = last;
  slider.oninput = () => { stop(); showPose(+slider.value); };
  button.onclick = () => {
    if (timer) return stop();
    let position = +slider.value % Math.max(last, 1);
    button.textContent = "Pause";
    timer = setInterval(() => {
      position = Math.min(position + last / (PLAY_SECONDS * 30), last);
      showPose(Math.round(position));
      if (position === last) stop();
    }, 1000 / 30);
  };
  showPose(0);
}

function setUpCut() {
  const slider = Object.assign(element("cut"), { min: view.floor + 0.02, max: view.top, value: Math.min(view.cut, view.top) });
  slider.oninput = () => {
    view.cutAt(+slider.value > view.top - 1e-3 ? Infinity : +slider.value);
    view.redraw();
  };
}

// True ellipses are often under a pixel wide, so they start magnified, and the label says by how much.
function setUpEllipses({ rows }) {
  const variances = Float32Array.from({ length: rows.length / 12 }, (_, i) => rows[12 * i + 3] + rows[12 * i + 7]);
  const pixels = 3 * Math.sqrt(quantiles(variances, 1, 0, [0.9])[0]) * view.scale, slider = element("magnify");
  slider.value = MAGNIFICATIONS.filter(factor => factor > 1 && factor * pixels < 36).length;
  slider.oninput = () => {
    view.magnification = MAGNIFICATIONS[slider.value];
    element("factor").textContent = `3σ ×${view.magnification}`;
    view.redraw(false);
  };
  slider.oninput();
}

const ellipses = view.layers.find(layer => layer.kind === "ellipses");
element("top").onclick = () => view.fit(0, 0);
element("tilt").onclick = () => view.fit(-0.5, 0.95);
element("save").onclick = () => Object.assign(document.createElement("a"), { download: "map.png", href: view.canvas.toDataURL() }).click();
view.fit(0, 0);
setUpLayers();
setUpPointer(view.canvas);
if (track.length) setUpTimeline(); else element("timeline").hidden = true;
if (!view.flat) setUpCut(); else element("cutting").hidden = true;
if (ellipses) setUpEllipses(ellipses); else element("magnifying").hidden = true;
