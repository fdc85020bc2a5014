// One monitor and segment over time: panels stacked on one time axis.

// Each state has a lane of its own, so that none can cover another. These are never thinned.
function statePanel(view) {
  const states = Object.keys(STATES).filter((s) => s === "alert" || view.spans[s].length);
  const traces = states.map((state, lane) => {
    const [top, bottom] = [lane - 0.32, lane + 0.32];
    const boxes = view.spans[state]
      .filter(([from, to]) => to > view.range[0] && from < view.range[1])
      .map((span) => span.map(utc))
      .map(([from, to]) => [
        [from, top],
        [to, top],
        [to, bottom],
        [from, bottom],
        [from, top],
      ]);
    const color = colour(state);
    const hatch = { shape: "/", fgcolor: color, bgcolor: "#fff", size: 5 };
    const fill = state === "insufficient" ? { fillpattern: hatch } : { fillcolor: color };
    return path(boxes, { name: state, fill: "toself", line: { color, width: 1 }, ...fill });
  });
  const ticktext = states.map((state) => (state === "suspect" ? "Suspect" : STATES[state]));
  return {
    title: "<b>Windows</b>  blank if no reports",
    height: 16 * states.length,
    traces,
    axis: {
      range: [states.length - 0.5, -0.5],
      tickvals: [...states.keys()],
      ticktext,
      showgrid: false,
    },
  };
}

// A doubly logarithmic scale keeps p = 0.05 and p = 1e-300 readable on one axis.
function strength(p) {
  return p === null ? null : Math.log10(1 - Math.log10(Math.max(p, 1e-300)));
}

function evidencePanel(view, points) {
  const { budgeted } = view.monitor;
  const evidence = (point) => strength(budgeted ? point.alarm_p_value : point.p_value);
  const threshold = (point) => (evidence(point) === null ? null : strength(point.threshold));
  const text = (point) =>
    [
      point.alert ? "<b>Alert</b>" : null,
      point.alarm_p_value === null ? null : `accumulated p ${pValue(point.alarm_p_value)}`,
      point.p_value === null
        ? "this window was not tested"
        : `this window's p ${pValue(point.p_value)}`,
    ]
      .filter(Boolean)
      .join("<br>");
  const alerts = points.filter((point) => point.alert);
  const top = Math.max(strength(1e-3), ...points.map(evidence), ...points.map(threshold));
  const ticks = top > 1.7 ? [1, 1e-3, 1e-20, 1e-300] : [1, 0.05, 1e-3, 1e-10, 1e-30];
  return {
    title: `<b>Evidence</b>  ${budgeted ? "accumulated p-value" : "p-value"}`,
    height: 96,
    traces: [
      ...curve("evidence", points, evidence, text),
      dotted("threshold", points, threshold),
      middles(alerts, (point) => evidence(point) ?? 0, {
        ...hover(alerts, text),
        name: "alerts",
        mode: "markers",
        marker: {
          color: colour("alert"),
          symbol: "triangle-up",
          size: alerts.length > 200 ? 5 : 10,
        },
      }),
    ],
    axis: {
      range: [-0.08 * top, 1.1 * top],
      tickvals: ticks.map(strength),
      ticktext: ticks.map(String),
    },
  };
}

function sharePanel(view, points, category) {
  const { label: name, columns } = view.series.categories[category];
  const [estimate, low, high, expected] = columns.map((column) => (point) => column[point.index]);
  const text = (point) =>
    `${plain(name)}: ${shareText(columns.map((column) => column[point.index]))}`;
  return {
    title: `<b>${plain(name, innerWidth < 600 ? 24 : 64)}</b>  share`,
    height: 84,
    traces: [
      band(`band ${category}`, points, low, high),
      ...curve(`estimate ${category}`, points, estimate, text),
      dotted(`expected ${category}`, points, expected),
    ],
    axis: {
      tickformat: ".3~%",
      nticks: 4,
      range: shareRange(points, estimate, low, high, expected),
    },
  };
}

// A window of a few reports has an interval so wide that it would flatten all the others.
function shareRange(points, estimate, low, high, expected) {
  const width = (point) => high(point) - low(point);
  const known = points.filter((point) => estimate(point) !== null);
  const usual = known.map(width).sort((a, b) => a - b)[known.length >> 1];
  const values = known
    .filter((point) => width(point) <= 4 * usual || point.alert)
    .flatMap((point) => [
      estimate(point),
      low(point),
      high(point),
      expected(point) ?? estimate(point),
    ]);
  if (!values.length) return [0, 1];
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const margin = 0.06 * (most - least) || 0.01;
  return [least - margin, most + margin];
}

function effectPanel(points) {
  const effect = (point) => point.effect;
  return {
    title: "<b>Effect size</b>  over all categories",
    height: 48,
    traces: curve(
      "effect",
      points,
      effect,
      (point) => `effect size ${hundredths(point.effect)} pts`,
    ),
    axis: { tickformat: ".3~%", rangemode: "tozero", nticks: 3 },
  };
}

function volumePanel(view, points) {
  const volume = (point) => point.volume;
  const unit = view.series.stride > 1 ? "mean reports per window" : "reports per window";
  return {
    title: `<b>Volume</b>  ${unit}`,
    height: 48,
    traces: [
      band("volume area", points, () => 0, volume),
      ...curve("volume", points, volume, (point) => `${count(point.volume)} ${unit}`),
    ],
    axis: { tickformat: "~s", rangemode: "tozero", nticks: 3 },
  };
}

function highlight([from, to], style) {
  return {
    type: "rect",
    x0: utc(from),
    x1: utc(to),
    yref: "paper",
    y0: 0,
    y1: 1,
    layer: "below",
    ...style,
  };
}

function drawTimeline(view) {
  const points = view.points.filter((p) => p.to > view.range[0] && p.from < view.range[1]);
  const panels = [
    statePanel(view),
    evidencePanel(view, points),
    ...view.shown.map((category) => sharePanel(view, points, category)),
    effectPanel(points),
    volumePanel(view, points),
  ];
  const titleHeight = 32;
  const height = panels.reduce((sum, panel) => sum + titleHeight + panel.height, 0);
  const layout = {
    ...baseLayout(height + 42, { l: 76, r: 8, t: 0, b: 42 }),
    hovermode: "closest",
    hoverdistance: 60,
    annotations: [],
    shapes: view.finding
      ? [
          highlight([view.finding.began, view.finding.end], {
            fillcolor: `${colour("alert")}1c`,
            line: { width: 0 },
          }),
        ]
      : [],
    xaxis: axis({
      type: "date",
      range: view.range.map(utc),
      fixedrange: false,
      anchor: `y${panels.length}`,
      tickangle: 0,
    }),
  };
  let top = height;
  const traces = panels.flatMap((panel, i) => {
    const suffix = i ? i + 1 : "";
    top -= titleHeight;
    layout[`yaxis${suffix}`] = axis({
      ...panel.axis,
      domain: [(top - panel.height) / height, top / height],
    });
    layout.annotations.push({
      text: panel.title,
      font: { color: colour("ink") },
      showarrow: false,
      xref: "paper",
      x: 0,
      xanchor: "left",
      yref: "paper",
      y: top / height,
      yanchor: "bottom",
      yshift: 2,
    });
    top -= panel.height;
    return panel.traces.map((trace) => ({ ...trace, yaxis: `y${suffix}` }));
  });
  byId("timeline").style.height = `${layout.height}px`;
  return Plotly.react("timeline", traces, layout, PLOT_CONFIG);
}
