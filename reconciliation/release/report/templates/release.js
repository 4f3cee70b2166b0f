function drawSegment() {
  const chart = data.segments[byId("column").selectedIndex];
  const at = byId("segment").selectedIndex;
  const x = chart.periods.map(asText);
  const actuals = chart.actuals?.[at].some((value) => value !== null) ? chart.actuals[at] : null;
  const series = chart.teams.map(([table, rows]) => [table, rows[at], COLOURS[data.tables.indexOf(table) % COLOURS.length], 1.5]);
  series.push(["Reconciled", chart.reconciled[at], "#1c2430", 3]);
  const trace = ([name, y, color, width]) => ({
    x, y, name: asText(name), legendgroup: asText(name), type: x.length > 1 ? "scatter" : "bar",
    mode: x.length > 100 ? "lines" : "lines+markers", line: { color, width }, marker: { color, size: 2 + 1.5 * width },
  });
  const traces = series.map(trace);
  const layout = {
    height: actuals ? 560 : 400, hovermode: "x unified",
    xaxis: { type: "category", nticks: 10, anchor: actuals ? "y2" : "y", automargin: true },
    yaxis: { title: { text: `Total by ${chart.grain ?? "team"}` }, hoverformat: ",.5~r", domain: [actuals ? 0.36 : 0, 1] },
  };
  if (actuals) {
    traces.push({ ...trace(["Actual", actuals, "#d55e00", 2]), mode: "markers", marker: { color: "#d55e00", size: 10, symbol: "diamond" } });
    for (const [name, values, ...style] of series) {
      const errors = values.map((value, i) => (value === null || !actuals[i] ? null : (value - actuals[i]) / Math.abs(actuals[i])));
      traces.push({ ...trace([name, errors, ...style]), yaxis: "y2", showlegend: false });
    }
    layout.yaxis2 = { title: { text: "Error against actual" }, tickformat: "+.0%", hoverformat: "+.1%", domain: [0, 0.28] };
  }
  plot("forecasts", traces, layout);
}

function listSegments() {
  const chart = data.segments[byId("column").selectedIndex];
  byId("segment").replaceChildren(...chart.segments.map((label) => new Option(label)));
  byId("segment").disabled = !chart.column;
  byId("cut").textContent = chart.of > chart.segments.length ? `The ${chart.segments.length} largest of ${chart.of}.` : "";
  drawSegment();
}

function draw() {
  byId("column").replaceChildren(...data.segments.map((chart) => new Option(chart.column ?? "total")));
  byId("column").onchange = listSegments;
  byId("segment").onchange = drawSegment;
  listSegments();
  const passes = [...new Set(data.history.map(([, pass]) => pass))].map((pass) => {
    const steps = data.history.filter((step) => step[1] === pass);
    return { x: steps.map(([step]) => step + 1), y: steps.map((step) => Math.max(step[2], 1e-17)), name: `Pass ${pass}`, mode: "lines+markers" };
  });
  plot("convergence", passes, {
    colorway: COLOURS, xaxis: { title: { text: "Step" } }, yaxis: { type: "log", exponentformat: "power", title: { text: "Remaining mismatch" } },
  });
  plot("timings", [{ type: "bar", orientation: "h", y: data.timings.map(([stage]) => stage), x: data.timings.map(([, seconds]) => seconds),
    texttemplate: "%{x:.2f} s", hoverinfo: "skip", marker: { color: COLOURS[0] } }],
    { xaxis: { title: { text: "Seconds" } }, yaxis: { autorange: "reversed", automargin: true } });
}
