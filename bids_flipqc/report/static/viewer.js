// The flip check's interactive viewer, whose markup is in checks/flip/section.html. It has two
// canvases, for the reference as stored and mirrored, and draws the checked image over both.
//
// Each layer (image, original, flipped, edges) is a mosaic with one row of square tiles for each
// plane. Tiles have the subject's left on the left; CSS mirrors them for radiological display.
const radiological = document.querySelector("#radiological");
const MOSAIC_ROWS = { axial: 0, coronal: 1, sagittal: 2 };
// The direction of a negative and of a positive slice offset.
const DIRECTIONS = {
  axial: ["inferior to", "superior to"],
  coronal: ["posterior to", "anterior to"],
  sagittal: ["left of", "right of"],
};
// Offsets are from the centre of the figure, which is only near the midline. So a sagittal slice
// is assigned to a hemisphere only beyond this fraction of the largest offset.
const HEMISPHERE_OFFSET_FRACTION = 0.3;

// Each mode draws the image over the reference, which is already on the canvas. `draw(layer)` draws
// the current slice of a layer, `amount` runs from 0 to 1, and `size` is the canvas width in pixels.
const MODES = {
  edges(context, draw, amount) {
    context.globalAlpha = amount;
    draw("edges");
  },
  opacity(context, draw, amount) {
    context.globalAlpha = amount;
    draw("image");
  },
  toggle(context, draw, amount) {
    if (amount >= 0.5) draw("image");
  },
  "vertical curtain"(context, draw, amount, size) {
    drawCurtain(context, draw, size * amount, size);
  },
  "horizontal curtain"(context, draw, amount, size) {
    drawCurtain(context, draw, size, size * amount);
  },
  // The reference is blue and the image orange. They add up to grey where they are equal.
  blend(context, draw, amount, size) {
    const blended = context.getImageData(0, 0, size, size);
    draw("image");
    const image = context.getImageData(0, 0, size, size).data;
    const imageWeight = Math.min(1, 2 * amount);
    const referenceWeight = Math.min(1, 2 - 2 * amount);
    const rgba = blended.data;
    for (let red = 0; red < rgba.length; red += 4) {
      const green = red + 1;
      const blue = red + 2;
      rgba[red] = image[red] * imageWeight;
      rgba[blue] *= referenceWeight;
      rgba[green] = (rgba[red] + rgba[blue]) / 2;
    }
    context.putImageData(blended, 0, 0);
  },
  checkerboard(context, draw, amount, size) {
    const squaresPerRow = 2 + Math.round(amount * 14);
    const squareSize = size / squaresPerRow;
    context.beginPath();
    for (let row = 0; row < squaresPerRow; row++) {
      for (let column = row % 2; column < squaresPerRow; column += 2) {
        context.rect(column * squareSize, row * squareSize, squareSize, squareSize);
      }
    }
    context.clip();
    draw("image");
  },
};
// Say which layers a mode shows, at an amount from 0 to 1. `side` is the label of the canvas's
// first column, which holds in either display convention.
function describeLayers(mode, amount, side) {
  const [reference, image] = ["the reference alone", "this image alone"];
  if (mode === "checkerboard") {
    return `this image in the top ${side} square, and the reference in the next`;
  }
  if (mode === "toggle") return amount >= 0.5 ? image : reference;
  if (amount === 0) return reference;
  if (mode === "edges") return "this image's edges over the reference";
  if (amount === 1) return image;
  return {
    opacity: `this image at ${Math.round(100 * amount)}% over the reference`,
    blend: "this image in orange, and the reference in blue",
    "vertical curtain": `this image on the ${side} side of the line, and the reference on the other`,
    "horizontal curtain": "this image above the line, and the reference below",
  }[mode];
}

// In these modes a click switches the overlay on and off. In the others, dragging sets the amount.
const ON_OFF_MODES = ["edges", "toggle"];

// Draw the image inside a rectangle at the top left corner, and outline that rectangle.
function drawCurtain(context, draw, width, height) {
  context.strokeStyle = "#ffb000";
  context.strokeRect(-2, -2, width + 3, height + 3);
  context.beginPath();
  context.rect(0, 0, width, height);
  context.clip();
  draw("image");
}

// The side of the screen on which a canvas starts, for an image that has no L and R.
function unlabelledSide(plane) {
  return radiological.checked && plane !== "sagittal" ? "right" : "left";
}

// Connect the controls of one viewer element, and draw its first slice.
function startViewer(viewer) {
  const planes = JSON.parse(viewer.dataset.planes);
  const oriented = viewer.dataset.oriented === "1";
  const [plane, slice, mode, amount] = ["plane", "slice", "mode", "amount"].map((name) =>
    viewer.querySelector(`[name=${name}]`),
  );
  const mosaics = Object.fromEntries(
    [...viewer.querySelectorAll("img")].map((mosaic) => [mosaic.dataset.layer, mosaic]),
  );
  const canvases = viewer.querySelectorAll("canvas");

  function paint(canvas) {
    const context = canvas.getContext("2d", { willReadFrequently: true });
    const size = canvas.width;
    const draw = (layer) => {
      const tileSize = mosaics[layer].naturalHeight / 3;
      const x = slice.value * tileSize;
      const y = MOSAIC_ROWS[plane.value] * tileSize;
      context.drawImage(mosaics[layer], x, y, tileSize, tileSize, 0, 0, size, size);
    };
    context.save();
    draw(canvas.dataset.side);
    MODES[mode.value](context, draw, amount.value / 100, size);
    context.restore();
  }

  function hemisphere(offsetMm) {
    const limitMm = HEMISPHERE_OFFSET_FRACTION * planes.sagittal.offsets.at(-1);
    if (Math.abs(offsetMm) <= limitMm) return "near the midline";
    return offsetMm < 0 ? "L side" : "R side";
  }

  function labelSides(frame, offsetMm) {
    const sagittal = plane.value === "sagittal";
    let labels = ["?", "?"];
    if (oriented) labels = sagittal ? ["P", "A"] : ["L", "R"];
    frame.classList.toggle("sagittal", sagittal);
    frame.querySelector(".left").textContent = labels[0];
    frame.querySelector(".right").textContent = labels[1];
    frame.querySelector(".foot").textContent = sagittal && oriented ? hemisphere(offsetMm) : "";
  }

  function update() {
    const offsetMm = planes[plane.value].offsets[slice.value];
    const direction = oriented ? DIRECTIONS[plane.value][offsetMm > 0 ? 1 : 0] : "from";
    viewer.querySelector("output").textContent = `${Math.abs(offsetMm)} mm ${direction} the centre`;
    for (const canvas of canvases) {
      paint(canvas);
      labelSides(canvas.parentElement, offsetMm);
      const figure = canvas.closest("figure");
      const side = oriented ? figure.querySelector(".left").textContent : unlabelledSide(plane.value);
      const layers = describeLayers(mode.value, amount.value / 100, side);
      figure.querySelector(".showing").textContent = `Showing ${layers}.`;
    }
  }

  function resetSlice() {
    slice.value = planes[plane.value].start;
  }

  function resetAmount() {
    amount.value = ON_OFF_MODES.includes(mode.value) ? 100 : 50;
  }

  function toggleAmount() {
    amount.value = amount.value >= 50 ? 0 : 100;
  }

  function selectNext(select) {
    select.selectedIndex = (select.selectedIndex + 1) % select.length;
  }

  const keyActions = {
    ArrowUp: () => slice.stepUp(),
    ArrowDown: () => slice.stepDown(),
    ArrowRight: () => amount.stepUp(5),
    ArrowLeft: () => amount.stepDown(5),
    " ": toggleAmount,
    m() {
      selectNext(mode);
      resetAmount();
    },
    p() {
      selectNext(plane);
      resetSlice();
    },
  };

  // offsetX and offsetY are in the canvas's own frame, so they hold when CSS mirrors the display.
  function onPointer(event) {
    if (event.buttons !== 1) return;
    const canvas = event.target;
    if (ON_OFF_MODES.includes(mode.value)) {
      if (event.type === "pointerdown") toggleAmount();
    } else if (mode.value === "horizontal curtain") {
      amount.value = (100 * event.offsetY) / canvas.clientHeight;
    } else {
      amount.value = (100 * event.offsetX) / canvas.clientWidth;
    }
    update();
  }

  function onKey(event) {
    const action = keyActions[event.key] ?? keyActions[event.key.toLowerCase()];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
    update();
  }

  plane.addEventListener("input", resetSlice);
  mode.addEventListener("input", resetAmount);
  viewer.addEventListener("input", update);
  radiological.closest("fieldset").addEventListener("change", update);
  for (const canvas of canvases) {
    canvas.addEventListener("pointerdown", onPointer);
    canvas.addEventListener("pointermove", onPointer);
    canvas.addEventListener("keydown", onKey);
  }
  resetSlice();
  update();
}

// A page may hold dozens of viewers, so each starts only when it comes near the viewport.
const viewerObserver = new IntersectionObserver(
  (entries) => {
    for (const entry of entries) {
      if (!entry.isIntersecting) continue;
      viewerObserver.unobserve(entry.target);
      startViewer(entry.target);
    }
  },
  { rootMargin: "2000px" },
);
for (const viewer of document.querySelectorAll(".viewer")) {
  viewer.hidden = false;
  addEventListener("load", () => viewerObserver.observe(viewer));
}

// The display convention is remembered from page to page, unless the browser refuses storage.
const DISPLAY_KEY = "flipqc-display";

function restoreDisplay() {
  try {
    const isRadiological = localStorage.getItem(DISPLAY_KEY) === "radiological";
    document.querySelector(isRadiological ? "#radiological" : "#neurological").checked = true;
  } catch {
    // The switch then lasts as long as the page.
  }
}

radiological.closest("fieldset").addEventListener("change", (event) => {
  try {
    localStorage.setItem(DISPLAY_KEY, event.target.id);
  } catch {
    // As above.
  }
});
restoreDisplay();
// Back may bring a page as it was left, without running its script again.
addEventListener("pageshow", restoreDisplay);
