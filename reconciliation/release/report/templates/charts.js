const data = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#7b61c9", "#999999"];
const byId = (id) => document.getElementById(id);

// Plotly reads a little HTML in its texts, so labels are escaped for it too.
const asText = (label) => String(label).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

async function loadLibrary() {
  const packed = Uint8Array.from(atob(byId("library").textContent), (letter) => letter.charCodeAt(0));
  const script = document.createElement("script");
  script.textContent = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);
}

function plot(id, traces, layout) {
  const common = {
    font: { family: "system-ui, sans-serif", color: "#1c2430" },
    margin: { l: 64, r: 16, t: 16, b: 48 },
    legend: { orientation: "h", y: 1.02, yanchor: "bottom" },
    height: 280,
  };
  return Plotly.react(id, traces, { ...common, ...layout }, { responsive: true, displayModeBar: false });
}
