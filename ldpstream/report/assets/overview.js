// Everything outside the charts: totals, findings, monitors and rejected reports.

const report = JSON.parse(byId("overview").textContent);
const LISTED_AT_FIRST = { incidents: 6, suspects: 3, runs: report.incidents.total ? 3 : 6 };
const ORDERS = {
  effect: (a, b) => a.rank - b.rank,
  recent: (a, b) => b.open - a.open || b.end - a.end,
};

const places = new Map(
  report.monitors.flatMap((monitor) => monitor.segments.map((segment) => [segment.id, [monitor, segment]])),
);
const buttons = new Map();

function markCurrent(finding) {
  for (const [other, button] of buttons) button.ariaCurrent = other === finding ? "true" : null;
}

function choose(monitor, segment = 0) {
  markCurrent(null);
  return show(monitor, monitor.segments[segment]);
}

function chooseFinding(finding) {
  markCurrent(finding);
  return show(...places.get(finding.series), finding);
}

function goToCharts() {
  byId("series").focus({ preventScroll: true });
  const { top } = byId("series").getBoundingClientRect();
  if (top < 0 || top > innerHeight / 2) byId("series").scrollIntoView();
}

function findingButton(finding, kind) {
  const [monitor, segment] = places.get(finding.series);
  const row = (left, right = null, className = "") =>
    element("span", { className }, element("span", {}, ...left), right && element("span", { className: "figure" }, right));
  const name = element("b", {}, `${finding.rank}. `, label(monitor.name));
  const title = segment.name === "" ? [name] : [name, " · ", label(segment.name)];
  const lasted = finding.open ? badge(kind === "suspects" ? "suspect" : "alert", "Still open") : duration(finding.end - finding.began);
  const rows = [];
  if (kind === "suspects") {
    rows.push(row(title), row([period(finding.began, finding.end)], lasted), row([label(finding.reason ?? "")], null, "muted"));
  } else {
    rows.push(
      row(title, finding.effect === null ? null : element("b", {}, `effect ${hundredths(finding.effect)} pts`)),
      row([period(finding.began, finding.end)], lasted),
      ...finding.moved.slice(0, 3).map(([category, difference, low, high]) =>
        row(
          [difference < 0 ? "▼ " : "▲ ", label(category)],
          `${signed(difference)} pts (${signed(low)} to ${signed(high)})`,
          "muted",
        ),
      ),
    );
    if (!finding.moved.length) rows.push(row(["No single category stands out"], null, "muted"));
    const delay = finding.alerted - finding.began;
    if (delay > monitor.window) rows.push(row([`Alerted after ${duration(delay)}`], null, "muted"));
    if (finding.suspect) rows.push(row([badge("suspect")]));
  }
  const onclick = () => {
    chooseFinding(finding);
    goToCharts();
  };
  return element("button", { className: "finding", onclick }, ...rows);
}

function listFindings(kind) {
  const { total, listed } = report[kind];
  const list = element("ol");
  const more = element("button", { className: "more" });
  let length = LISTED_AT_FIRST[kind];
  listed.forEach((finding, i) => {
    finding.rank = i + 1;
    buttons.set(finding, findingButton(finding, kind));
  });
  const fill = () => {
    const ordered = listed.toSorted(ORDERS[byId("order").value]).slice(0, length);
    list.replaceChildren(...ordered.map((finding) => element("li", {}, buttons.get(finding))));
    more.hidden = length >= listed.length;
    more.textContent = `Show more (${listed.length - length})`;
  };
  more.onclick = () => {
    const next = length;
    length += 20;
    fill();
    list.children[next].firstChild.focus();
  };
  byId("order").addEventListener("change", fill);
  fill();
  byId(kind).append(list, more);
  if (total > listed.length) {
    const note = `${count(listed.length)} of ${count(total)} are listed. The charts mark them all.`;
    byId(kind).append(element("p", { className: "muted" }, note));
  }
  byId(kind).hidden = total === 0 && kind !== "incidents";
}

function sumOver(monitors, key) {
  return monitors.flatMap((monitor) => monitor.segments).reduce((sum, segment) => sum + segment[key], 0);
}

function explainNoIncidents() {
  const budgeted = report.monitors.filter((monitor) => monitor.budgeted);
  const [windows, untested] = ["windows", "insufficient"].map((key) => sumOver(budgeted, key));
  let text = `None in ${count(windows - untested, "tested window")}.`;
  if (untested) text += ` ${count(untested)} could not be tested, which is not a pass.`;
  if (!budgeted.length) text = "Set false_alarm_every on a monitor to have its alerts gathered into incidents.";
  byId("incidents").append(element("p", {}, text));
  byId("order").hidden = report.runs.total + report.suspects.total === 0;
}

function showTotals() {
  const rejected = report.rejected.reduce((sum, reason) => sum + reason.count, 0);
  const unbudgeted = report.monitors.filter((monitor) => !monitor.budgeted);
  const total = (target, number, text, urgent = false) => {
    const link = { href: `#${number ? target : "monitors"}`, className: urgent && number ? "raised" : "" };
    return byId("totals").appendChild(element("a", link, element("b", {}, count(number)), text));
  };
  if (unbudgeted.length < report.monitors.length) {
    total("incidents", report.incidents.total, "incidents");
    total("incidents", report.incidents.open, "still open", true).onclick = () => {
      byId("order").value = "recent";
      byId("order").dispatchEvent(new Event("change"));
    };
  }
  if (unbudgeted.length) total("runs", sumOver(unbudgeted, "alerts"), "alerts without a budget");
  total("suspects", sumOver(report.monitors, "suspect"), "suspect windows", true);
  total("monitors", sumOver(report.monitors, "insufficient"), "windows not tested");
  total("rejected", rejected, "reports rejected");
  const start = Math.min(...report.monitors.map((monitor) => monitor.start));
  const end = Math.max(...report.monitors.map((monitor) => monitor.end));
  byId("period").append(label(report.name), ` · ${period(start, end)} · times in UTC`);
}

function listMonitors() {
  const rows = report.monitors.map((monitor) => {
    const onclick = () => {
      choose(monitor);
      goToCharts();
    };
    const latest = element("span");
    for (const state of ["alert", "incident", "insufficient", "quiet", "silent"]) {
      const number = monitor.segments.filter((s) => (s.end < monitor.end ? "silent" : s.state) === state).length;
      const text = (STATES[state] ?? "No reports") + (monitor.segments.length > 1 ? ` × ${count(number)}` : "");
      if (number) latest.append(badge(state === "silent" ? "insufficient" : state, text), " ");
    }
    return [
      element("button", { className: "link", onclick }, label(monitor.name)),
      describe(monitor),
      count(monitor.segments.length),
      ...["windows", "alerts", "insufficient", "suspect"].map((key) => count(sumOver([monitor], key))),
      latest,
    ];
  });
  const headings = ["Monitor", "Test", "#Segments", "#Windows", "#Alerts", "#Not tested", "#Suspect", "Latest window"];
  byId("monitors").lastChild.append(table(headings, rows));
}

function listRejected() {
  const rows = report.rejected.map(({ reason, count: number, detail, source }) => [
    label(reason),
    count(number),
    element("span", { className: "bar", style: `width: ${(100 * number) / (report.rejected[0].count || 1)}%` }),
    element("span", { className: "muted" }, label(detail), " ", label(source && `(${source})`)),
  ]);
  const content = rows.length ? table(["Reason", "#Reports", "", "Example"], rows) : element("p", {}, "None.");
  byId("rejected").lastChild.append(content);
}

document.title = `${report.name} · ldpstream report`;
showTotals();
Object.keys(LISTED_AT_FIRST).forEach(listFindings);
if (!report.incidents.total) explainNoIncidents();
listMonitors();
listRejected();
connectControls();
const [first] = [...report.incidents.listed, ...report.suspects.listed, ...report.runs.listed];
(first ? chooseFinding(first) : choose(report.monitors[0])).then(connectTimeline);
