// What is selected, and the requests that the controls make.
const MAX_LISTED_CLOSURES = 300;
const element = id => document.getElementById(id);
const mapView = new MapView(element("map")), scanView = new ScanView(element("scans"));
const map = {}, firstHelp = element("help").textContent;
let selection = { rows: [] }, queue = Promise.resolve(), waiting = 0;

async function ask(action, request = {}, token = sessionStorage.getItem("session") ?? "") {
  const options = { method: "POST", headers: { "X-Token": token }, body: JSON.stringify(request) };
  const response = await fetch(action, options).catch(() => { throw new Error("lsq edit is no longer running."); });
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.error);
  return reply;
}

// Runs the user's actions in order, and shows what goes wrong.
function act(work) {
  waiting++;
  document.body.classList.add("busy");
  queue = queue.then(work).catch(error => say(error.message, true)).finally(() => {
    document.body.classList.toggle("busy", --waiting > 0);
  });
}

function say(text, isFault = false) {
  element("status").textContent = text;
  element("status").classList.toggle("fault", isFault);
}

const selectedClosure = () => map.closures.find(closure => closure.id === selection.id);
const labelOf = rows => rows.map(row => map.labels[row]).join(" → ");

function update(graph) {
  Object.assign(map, graph);
  say(graph.message);
  if (selection.id && !selectedClosure()) selection = { rows: [] };
  const parts = new Set(map.parts).size, enabled = map.closures.filter(closure => closure.enabled).length;
  element("counts").textContent =
    `${map.poses.length} keyframes, ${enabled} closures` + (parts > 1 ? `, ${parts} unconnected parts` : "");
  element("optimize").disabled = element("save").disabled = false;
  element("optimize").classList.toggle("due", !map.optimized);
  element("save").classList.toggle("due", map.unsaved);
  Object.assign(element("undo"), { disabled: !map.lastEdit, title: map.lastEdit });
  showSelection();
}

function showSelection() {
  const closure = selectedClosure(), { rows } = selection, isPair = rows.length === 2 && !closure;
  const title = closure ? "Closure" : isPair ? "Keyframes" : "Keyframe";
  element("selection").textContent = rows.length ? `${title} ${labelOf(rows)}` : "Nothing is selected";
  element("help").textContent =
    closure ? "The orange scan is where the closure puts it. If the walls do not coincide, the closure is false."
    : isPair ? "Drag the orange scan roughly onto the blue one. Hold Shift to turn it."
    : rows.length ? "Now click a keyframe that saw the same place." : firstHelp;
  element("scans").hidden = rows.length < 2;
  element("closure-tools").hidden = !closure;
  element("pair-tools").hidden = !isPair;
  element("toggle").textContent = closure?.enabled ? "Disable" : "Enable";
  const worst = [...map.closures].sort((a, b) => a.enabled - b.enabled || b.chi2 - a.chi2);
  element("closures").replaceChildren(...worst.slice(0, MAX_LISTED_CLOSURES).map(listItem));
  mapView.selected = rows;
  mapView.redraw();
}

function listItem(closure) {
  const item = document.createElement("li"), button = item.appendChild(document.createElement("button"));
  button.textContent = `${labelOf(closure.ends)}, chi² ${closure.chi2?.toFixed(1)}${closure.enabled ? "" : ", disabled"}`;
  button.setAttribute("aria-current", closure.id === selection.id);
  button.onclick = () => act(() => select({ closure }));
  return item;
}

async function select({ closure, row }) {
  const earlier = selection.rows.length === 1 && selection.rows[0] !== row ? selection.rows : [];
  const rows = closure?.ends ?? (row === undefined ? [] : [...earlier, row]);
  const scans = rows.length === 2 && await (closure ? ask("closure", { id: closure.id }) : ask("pair", { rows }));
  selection = { rows, id: closure?.id };
  showSelection();
  if (scans) {
    scanView.show(scans, !closure);
    moveScan(scans.pose);
  }
}

function moveScan(pose) {
  scanView.pose = pose;
  scanView.redraw();
  element("turn").value = Math.atan2(Math.sin(pose[2]), Math.cos(pose[2])) * 180 / Math.PI;
  element("add").disabled = true;
  element("fit").textContent = "";
}

async function register() {
  const { pose, overlap, conflict, doubts } = await ask("register", { rows: selection.rows, pose: scanView.pose });
  const percent = share => `${Math.round(100 * share)}%`;
  moveScan(pose);
  element("fit").textContent = [`Overlap ${percent(overlap)}, conflict ${percent(conflict)}.`, ...doubts].join(" ");
  element("fit").classList.toggle("fault", doubts.length > 0);
  element("add").disabled = false;
  say("");
}

// The map moves under a pair that is being dragged, so the pair is dropped.
async function change(action, request) {
  const graph = await ask(action, request);
  if (!selection.id) selection = { rows: [] };
  update(graph);
}

async function start() {
  if (location.hash) {
    const ticket = location.hash.slice(1);
    history.replaceState(null, "", location.pathname);
    sessionStorage.setItem("session", (await ask("open", {}, ticket)).session);
  }
  const loaded = await ask("map");
  loaded.points = new Float32Array(Uint8Array.from(atob(loaded.points), letter => letter.charCodeAt(0)).buffer);
  element("name").textContent = document.title = loaded.name;
  element("output").value = loaded.output;
  mapView.map = map;
  update(loaded);
  mapView.fit(map.poses.map((_, row) => mapView.position(row)), 6);
}

mapView.onPick = picked => act(() => select(picked));
scanView.onMove = moveScan;
element("turn").oninput = event => moveScan([...scanView.pose.slice(0, 2), event.target.value * Math.PI / 180]);
element("register").onclick = () => act(register);
element("add").onclick = () => act(() => change("add", { rows: selection.rows }));
element("toggle").onclick = () => act(() => change("enable", { id: selection.id, enabled: !selectedClosure().enabled }));
element("optimize").onclick = () => act(() => change("optimize"));
element("undo").onclick = () => act(() => change("undo"));
element("save").onclick = () => act(() => change("save", { name: element("output").value }));
addEventListener("hashchange", () => act(start));
addEventListener("beforeunload", event => map.unsaved && event.preventDefault());
act(start);
