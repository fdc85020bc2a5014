// Which monitor, segment, categories and period are on show. Only that series is ever parsed.

const SHOWN_AT_FIRST = 3;
const TESTS = { gof: "goodness of fit", independence: "independence", drift: "drift" };

const report = JSON.parse(byId("overview").textContent);
let view = null;

function loadPoints(monitor, series) {
  const time = (slot) => monitor.origin + slot * monitor.step;
  return series.points.from.map((_, index) => {
    const point = { index };
    for (const [name, column] of Object.entries(series.points)) point[name] = column[index];
    [point.from, point.to] = [time(point.from), time(point.to)];
    [point.fromText, point.toText] = [utc(point.from), utc(point.to)];
    point.middleText = utc((point.from + point.to) / 2);
    point.period = period(time(point.slot + 1) - monitor.window, time(point.slot + 1));
    return point;
  });
}

// Spans are stored as the distances between their edges: skip, cover, skip, cover and so on.
function loadSpans(monitor, distances) {
  const spans = [];
  for (let i = 0, time = monitor.origin; i < distances.length; i += 2) {
    const from = time + distances[i] * monitor.step;
    time = from + distances[i + 1] * monitor.step;
    spans.push([from, time]);
  }
  return spans;
}

function show(monitor, segment, finding = null) {
  const series = JSON.parse(byId(`series-${segment.id}`).textContent);
  const labels = series.categories.map((category) => category.label);
  const moved = (finding?.moved ?? []).map(([name]) => labels.indexOf(name)).filter((i) => i >= 0);
  view = {
    monitor,
    series,
    finding,
    points: loadPoints(monitor, series),
    spans: Object.fromEntries(
      Object.keys(STATES).map((s) => [s, loadSpans(monitor, series.spans[s])]),
    ),
    shown: [...new Set([...moved, ...labels.keys()])].slice(0, SHOWN_AT_FIRST),
  };
  fillControls(segment);
  fillCategories();
  const snapshots = series.snapshots;
  showWindow(finding ? snapshots.findIndex((s) => s.end === finding.peak) : snapshots.length - 1);
  if (!finding) return setRange(monitor.start, monitor.end);
  const margin = Math.max(finding.end - finding.began, 12 * monitor.step);
  return setRange(finding.began - margin, finding.end + margin);
}

function fillControls(segment) {
  const { monitor, series } = view;
  const option = ({ name, alerts }) =>
    new Option(`${segmentName(name)} · ${count(alerts, "alert")}`);
  byId("monitor").selectedIndex = report.monitors.indexOf(monitor);
  byId("segment").replaceChildren(...monitor.segments.map(option));
  byId("segment").selectedIndex = monitor.segments.indexOf(segment);
  byId("segment").parentNode.hidden = monitor.segments.length === 1 && segment.name === "";
  byId("about").replaceChildren(
    label(monitor.metric),
    ` · ${describe(monitor)} · ${monitor.mechanism}`,
  );
  byId("thinned").hidden = series.stride === 1;
  byId("thinned").textContent =
    `Thinned: a step stands for up to ${count(series.stride)} windows, and shows the one with the ` +
    "strongest evidence, an alert if there is one. The lanes under Windows show every alert and gap.";
  byId("kept").hidden = series.snapshots.length === segment.windows;
  byId("kept").textContent =
    `Details are kept for ${count(series.snapshots.length)} of ${count(segment.windows)} windows: ` +
    "the peaks, the strongest and the latest. A click on the chart picks the nearest.";
  byId("window").replaceChildren(
    ...series.snapshots.map(
      (s) => new Option(`${period(s.end - monitor.window, s.end)} · ${STATES[s.state]}`),
    ),
  );
}

function describe(monitor) {
  const sliding = monitor.step < monitor.window ? ` every ${duration(monitor.step)}` : "";
  const tolerance = monitor.tolerance ? `, tolerance ${hundredths(monitor.tolerance)} pts` : "";
  const rule = monitor.budgeted ? "false-alarm budget" : `alpha ${monitor.alpha}`;
  return `${TESTS[monitor.test]}, ${duration(monitor.window)} windows${sliding}${tolerance}, ${rule}`;
}

function fillCategories() {
  const { categories } = view.series;
  const boxes = categories.map((_, i) =>
    element("input", { type: "checkbox", checked: view.shown.includes(i) }),
  );
  const some = `The ${categories.length} most relevant of ${domainSize(view.monitor)} categories`;
  byId("categories").replaceChildren(
    element("legend", {}, categories.length < view.monitor.size ? some : "Categories"),
    ...boxes.map((box, i) => element("label", {}, box, " ", label(categories[i].label, 48))),
  );
  byId("categories").onchange = ({ target }) => {
    const category = boxes.indexOf(target);
    view.shown = target.checked
      ? [...view.shown, category]
      : view.shown.filter((i) => i !== category);
    drawTimeline(view);
  };
}

function showWindow(index) {
  byId("window").selectedIndex = index;
  drawSnapshot(view.monitor, view.series.snapshots[index]);
}

function showWindowNear(time) {
  const distances = view.series.snapshots.map(({ end }) =>
    Math.abs(end - view.monitor.step / 2 - time),
  );
  showWindow(distances.indexOf(Math.min(...distances)));
  byId("detail").scrollIntoView({ block: "nearest" });
}

function setRange(from, to) {
  const { start, end, step } = view.monitor;
  const width = Math.min(Math.max(to - from, step), end - start);
  const left = Math.max(start, Math.min(from, end - width));
  view.range = [left, left + width];
  return drawTimeline(view);
}

// Moves each edge of the time range by a multiple of its width.
function moveEdges(left, right) {
  const [from, to] = view.range;
  setRange(from + left * (to - from), to + right * (to - from));
}

function plotlyTime(text) {
  const [day, clock = "00"] = text.split(" ");
  return Date.parse(`${day}T${clock.length === 2 ? `${clock}:00` : clock}Z`);
}

function connectControls() {
  byId("monitor").append(...report.monitors.map((monitor) => new Option(monitor.name)));
  byId("window").onchange = ({ target }) => showWindow(target.selectedIndex);
  byId("monitor").onchange = ({ target }) => choose(report.monitors[target.selectedIndex]);
  byId("segment").onchange = ({ target }) => choose(view.monitor, target.selectedIndex);
  byId("earlier").onclick = () => moveEdges(-0.5, -0.5);
  byId("later").onclick = () => moveEdges(0.5, 0.5);
  byId("zoom-in").onclick = () => moveEdges(0.25, -0.25);
  byId("zoom-out").onclick = () => moveEdges(-0.5, 0.5);
  byId("zoom-all").onclick = () => setRange(view.monitor.start, view.monitor.end);
}

function connectTimeline(chart) {
  chart.on("plotly_click", ({ points }) => showWindowNear(plotlyTime(points[0].x)));
  chart.on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) {
      setRange(...chart.layout.xaxis.range.map(plotlyTime));
    }
  });
}
