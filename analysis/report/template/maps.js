// Draws a map of effort, catch or biomass for each scenario, on one colour scale, and plays it year by year.
// Relies on drawing.js, and on `data.maps` from `build_maps` in places.py, which is null without a grid.

/** The colour scale, from low to high, in RGB. This is Cynthia Brewer's YlGnBu. */
const COLOUR_SCALE = [[255, 255, 217], [199, 233, 180], [65, 182, 196], [34, 94, 168], [8, 29, 88]];
const ZONE_COLOUR = "#b3400a";
const MILLISECONDS_PER_YEAR = 700;
let playTimer = null;

/** Decodes Base64 text into bytes. */
const decodeBase64 = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));

/** Interpolates the colour scale at a fraction from 0 to 1. */
function scaleColour(fraction) {
  const position = Math.min(fraction, 0.9999) * (COLOUR_SCALE.length - 1);
  const index = Math.floor(position);
  const upper = COLOUR_SCALE[index + 1];
  const mix = (lower, channel) => Math.round(lower + (upper[channel] - lower) * (position - index));
  return `rgb(${COLOUR_SCALE[index].map(mix)})`;
}

/** Lists and caches the indices of the cells that are sea, counted row by row from the south-west. */
function seaCells(basemap) {
  const bits = decodeBase64(basemap.sea);
  const [rows, columns] = basemap.grid.shape;
  const isSea = (cell) => bits[cell >> 3] & (128 >> (cell % 8));
  basemap.seaCells ??= range(0, rows * columns - 1).filter(isSea);
  return basemap.seaCells;
}

/** Gives each sea cell's mean over some years, from the values that `_quantise` in places.py packed. */
function cellMeans(packed, cellCount, years) {
  packed.decodedRoots ??= new Uint16Array(decodeBase64(packed.roots).buffer);
  const yearOffsets = data.maps.yearly ? years.map((year) => (year - FIRST_YEAR) * cellCount) : [0];
  return range(0, cellCount - 1).map((cell) => {
    let sum = 0;
    for (const offset of yearOffsets) sum += (packed.decodedRoots[offset + cell] / 65535) ** 2;
    return (packed.top * sum) / yearOffsets.length;
  });
}

/** Paints the sea cells into one image, with north at the top, and returns the image's data URL. */
function paintCells(basemap, values, maxValue) {
  const [rows, columns] = basemap.grid.shape;
  const cellPixels = Math.ceil(600 / Math.max(rows, columns));
  const image = html("canvas", { width: columns * cellPixels, height: rows * cellPixels });
  const context = image.getContext("2d");
  seaCells(basemap).forEach((cell, index) => {
    const rowFromTop = rows - 1 - Math.floor(cell / columns);
    context.fillStyle = scaleColour(values[index] / maxValue);
    context.fillRect((cell % columns) * cellPixels, rowFromTop * cellPixels, cellPixels, cellPixels);
  });
  return image.toDataURL();
}

/** Writes the position of a cell's centre, as in "0.125N 2.375E". */
function formatCellCentre(grid, row, column) {
  const lat = grid.south + (row + 0.5) * grid.cell;
  const lon = ((grid.west + (column + 0.5) * grid.cell + 540) % 360) - 180;
  const degrees = (angle) => Number(Math.abs(angle).toFixed(4));
  return `${degrees(lat)}${lat < 0 ? "S" : "N"} ${degrees(lon)}${lon < 0 ? "W" : "E"}`;
}

/** Writes a value of a map to three significant digits. */
const formatMapValue = (value) => formatNumber(Number(value.toPrecision(3)));

/** Draws one map, with a value for each sea cell, under the land, zones, ports and their names. */
function drawMap(figure, basemap, values, maxValue, unit) {
  // A degree of latitude is drawn `stretch` times as long as one of longitude.
  const { grid, stretch } = basemap;
  const [west, east, south, north] = basemap.frame;
  const [rows, columns] = grid.shape;
  const scale = 420 / Math.max(east - west, (north - south) * stretch);
  const x = (lon) => (lon - west) * scale;
  const y = (lat) => (north - lat) * scale * stretch;
  // A ring is a flat list, in which longitudes and latitudes alternate.
  const project = (degrees, index) => (index % 2 ? y(degrees) : x(degrees)).toFixed(1);
  const outline = (rings) => rings.map((ring) => `M${ring.map(project)}Z`).join("");

  const canvas = addCanvas(figure, x(east), y(south));
  canvas.append(
    svg("image", {
      href: paintCells(basemap, values, maxValue),
      x: x(grid.west),
      y: y(grid.south + rows * grid.cell),
      width: columns * grid.cell * scale,
      height: rows * grid.cell * scale * stretch,
      preserveAspectRatio: "none",
    }),
    svg("path", { d: outline(basemap.land), fill: "#e4dfd3", stroke: "#8c8676", "stroke-width": 0.6 }),
  );
  for (const rings of basemap.zones) {
    canvas.append(svg("path", { d: outline(rings), fill: "none", stroke: ZONE_COLOUR }));
  }
  for (const [lon, lat] of basemap.ports) {
    canvas.append(svg("circle", { cx: x(lon), cy: y(lat), r: 3.5, fill: "#333", stroke: "#fff" }));
  }
  for (const [text, lon, lat, isZone] of basemap.labels) {
    const style = isZone ? `fill:${ZONE_COLOUR}` : "";
    const position = { x: x(lon), y: y(lat) + 4, "text-anchor": "middle" };
    canvas.append(svg("text", { ...position, class: "halo", style }, text));
  }

  const cells = seaCells(basemap);
  addTooltip(canvas, (point) => {
    if (!point) return null;
    const column = Math.floor((west + point.x / scale - grid.west) / grid.cell);
    const row = Math.floor((north - point.y / scale / stretch - grid.south) / grid.cell);
    const index = column >= 0 && column < columns ? cells.indexOf(row * columns + column) : -1;
    if (index < 0) return null;
    return [html("b", {}, formatCellCentre(grid, row, column)), `${formatMapValue(values[index])} ${unit}`];
  });
}

/** Words the title of the maps, with the layer, the years and the replicate. */
function mapTitle(layer, years) {
  const period = years.length > 1 ? `mean of ${years[0]} to ${years.at(-1)}` : years[0];
  const title = `${layer.title}, ${period}`;
  if (!hasSeveralReplicates()) return title;
  const hasReplicate = view.replicate in layer.panels[0].alone;
  return hasReplicate ? `${title}, replicate ${view.replicate}` : `${title}, mean of the replicates`;
}

/** Shows the mean of the chosen years or, during play, one `playedYear` on the scale of all those years. */
function showMaps(playedYear) {
  const { scenarios, basemaps, layers, yearly, left_out: leftOutCount } = data.maps;
  const layer = layers[byId("layer").value];
  const chosenYears = yearly ? range(view.from, view.to) : range(FIRST_YEAR, LAST_YEAR);
  const shownYears = playedYear ? [playedYear] : chosenYears;
  const basemapOf = (panel) => basemaps[scenarios[panel.scenario_index].basemap];
  const meansByPanel = (years) => layer.panels.map((panel) => {
    const packed = panel.alone[view.replicate] ?? panel.all;
    return cellMeans(packed, seaCells(basemapOf(panel)).length, years);
  });
  const valuesByPanel = meansByPanel(shownYears);
  const maxInYear = (year) => largest(meansByPanel([year]).map(largest));
  const maxValue = largest(playedYear ? chosenYears.map(maxInYear) : valuesByPanel.map(largest)) || 1;

  byId("maps").replaceChildren();
  const figure = addFigure(byId("maps"), mapTitle(layer, shownYears));
  const stops = COLOUR_SCALE.map((rgb) => `rgb(${rgb})`);
  const colourBar = html("span", { class: "ramp", style: `background:linear-gradient(90deg,${stops})` });
  const note = `${formatMapValue(maxValue)} in a cell (${layer.unit}). Dots are ports, and red lines zones.`;
  figure.append(html("div", { class: "key" }, "0", colourBar, note));
  const row = figure.appendChild(html("div", { class: "panels" }));
  layer.panels.forEach((panel, index) => {
    const caption = data.scenarios.length > 1 ? scenarios[panel.scenario_index].name : "";
    drawMap(addFigure(row, caption), basemapOf(panel), valuesByPanel[index], maxValue, layer.unit);
  });
  if (leftOutCount) {
    const text = `${leftOutCount} more scenarios are left out, to keep this file small.`;
    figure.append(html("p", { class: "quiet" }, text));
  }
}

/** Stops any play, and shows the mean of the chosen years. */
function resetMaps() {
  clearTimeout(playTimer);
  playTimer = null;
  byId("play").textContent = "Play the years";
  showMaps();
}

/** Shows the maps of one year after another, up to the last chosen year. */
function playMaps(year = view.from) {
  byId("play").textContent = "Stop";
  showMaps(year);
  playTimer = setTimeout(() => (year < view.to ? playMaps(year + 1) : resetMaps()), MILLISECONDS_PER_YEAR);
}

if (data.maps) {
  byId("layer").append(...data.maps.layers.map((layer, index) => new Option(layer.title, index)));
  byId("layer").onchange = resetMaps;
  byId("play").hidden = !data.maps.yearly;
  byId("play").onclick = () => (playTimer ? resetMaps() : playMaps());
}
