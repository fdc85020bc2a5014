// The lists of incidents, suspect clients and runs of alerts, and the way from them to the charts.

const LISTED_AT_FIRST = { incidents: 6, suspects: 3, runs: report.incidents.total ? 3 : 6 };
const ORDERS = {
  effect: (a, b) => a.rank - b.rank,
  recent: (a, b) => b.open - a.open || b.end - a.end,
};

const places = new Map(
  report.monitors.flatMap((monitor) =>
    monitor.segments.map((segment) => [segment.id, [monitor, segment]]),
  ),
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
    element(
      "span",
      { className },
      element("span", {}, ...left),
      right && element("span", { className: "figure" }, right),
    );
  const name = element("b", {}, `${finding.rank}. `, label(monitor.name, 48));
  const title = segment.name === "" ? [name] : [name, " · ", label(segment.name, 48)];
  const lasted = finding.open
    ? badge(kind === "suspects" ? "suspect" : "alert", "Still open")
    : duration(finding.end - finding.began);
  const rows = [];
  if (kind === "suspects") {
    rows.push(
      row(title),
      row([period(finding.began, finding.end)], lasted),
      row([label(finding.reason ?? "")], null, "muted"),
    );
  } else {
    rows.push(
      row(
        title,
        finding.effect === null
          ? null
          : element("b", {}, `effect ${hundredths(finding.effect)} pts`),
      ),
      row([period(finding.began, finding.end)], lasted),
      ...finding.moved
        .slice(0, 3)
        .map(([category, difference, low, high]) =>
          row(
            [difference < 0 ? "▼ " : "▲ ", label(category, 48)],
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
