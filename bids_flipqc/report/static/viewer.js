"use strict";

// Each sheet has a row of tiles for each plane. Tiles have the subject's left on the left.
const ROWS = { axial: 0, coronal: 1, sagittal: 2 };
const DIRECTIONS = {
  axial: ["below", "above"],
  coronal: ["behind", "in front of"],
  sagittal: ["left of", "right of"],
};

// Each mode draws the image over the reference, which is already on the canvas.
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
    curtain(context, draw, size * amount, size);
  },
  "horizontal curtain"(context, draw, amount, size) {
    curtain(context, draw, size, size * amount);
  },
  // The reference in blue and the image in orange, which add up to grey where they are alike.
  blend(context, draw, amount, size) {
    const reference = context.getImageData(0, 0, size, size);
    draw("image");
    const image = context.getImageData(0, 0, size, size).data;
    const mixed = reference.data;
    const [own, other] = [Math.min(1, 2 * amount), Math.min(1, 2 - 2 * amount)];
    for (let at = 0; at < mixed.length; at += 4) {
      mixed[at] = image[at] * own;
      mixed[at + 2] *= other;
      mixed[at + 1] = (mixed[at] + mixed[at + 2]) / 2;
    }
    context.putImageData(reference, 0, 0);
  },
  checkerboard(context, draw, amount, size) {
    const squares = 2 + Math.round(amount * 14);
    const step = size / squares;
    context.beginPath();
    for (let row = 0; row < squares; row++) {
      for (let column = row % 2; column < squares; column += 2) {
        context.rect(column * step, row * step, step, step);
      }
    }
    context.clip();
    draw("image");
  },
};

function curtain(context, draw, width, height) {
  context.strokeStyle = "#ffb000";
  context.strokeRect(-2, -2, width + 3, height + 3);
  context.beginPath();
  context.rect(0, 0, width, height);
  context.clip();
  draw("image");
}

function startViewer(viewer) {
  const planes = JSON.parse(viewer.dataset.planes);
  const known = viewer.dataset.known === "1";
  const [plane, slice, mode, amount] = ["plane", "slice", "mode", "amount"].map((name) =>
    viewer.querySelector(`[name=${name}]`),
  );
  const sheets = Object.fromEntries(
    [...viewer.querySelectorAll("img")].map((sheet) => [sheet.dataset.layer, sheet]),
  );
  const canvases = viewer.querySelectorAll("canvas");

  function paint(canvas) {
    const context = canvas.getContext("2d", { willReadFrequently: true });
    const size = canvas.width;
    const draw = (layer) => {
      const tile = sheets[layer].naturalHeight / 3;
      const [x, y] = [slice.value * tile, ROWS[plane.value] * tile];
      context.drawImage(sheets[layer], x, y, tile, tile, 0, 0, size, size);
    };
    context.save();
    draw(canvas.dataset.side);
    MODES[mode.value](context, draw, amount.value / 100, size);
    context.restore();
  }

  function label(frame, offset) {
    const sagittal = plane.value === "sagittal";
    const [left, right] = !known ? "??" : sagittal ? "PA" : "LR";
    frame.classList.toggle("sagittal", sagittal);
    frame.querySelector(".left").textContent = left;
    frame.querySelector(".right").textContent = right;
    // Near the middle of the picture's box, the slice could be in either hemisphere.
    const clear = Math.abs(offset) > 0.3 * planes.sagittal.offsets.at(-1);
    const side = clear ? (offset < 0 ? "L side" : "R side") : "near the middle";
    frame.querySelector(".foot").textContent = sagittal && known ? side : "";
  }

  function update() {
    const offset = planes[plane.value].offsets[slice.value];
    const direction = known ? DIRECTIONS[plane.value][Number(offset > 0)] : "from";
    viewer.querySelector("output").textContent = `${Math.abs(offset)} mm ${direction} the centre`;
    for (const canvas of canvases) {
      paint(canvas);
      label(canvas.parentElement, offset);
    }
  }

  const chosePlane = () => (slice.value = planes[plane.value].start);
  const choseMode = () => (amount.value = ["edges", "toggle"].includes(mode.value) ? 100 : 50);
  const toggle = () => (amount.value = amount.value >= 50 ? 0 : 100);
  const next = (select) => (select.selectedIndex = (select.selectedIndex + 1) % select.length);
  const keys = {
    ArrowUp: () => slice.stepUp(),
    ArrowDown: () => slice.stepDown(),
    ArrowRight: () => amount.stepUp(5),
    ArrowLeft: () => amount.stepDown(5),
    " ": toggle,
    m: () => (next(mode), choseMode()),
    p: () => (next(plane), chosePlane()),
  };

  // Offsets are in the canvas's own frame, so they hold when the display is mirrored.
  function point(event) {
    if (event.buttons !== 1) return;
    const canvas = event.target;
    if (mode.value === "toggle" || mode.value === "edges") {
      if (event.type === "pointerdown") toggle();
    } else if (mode.value === "horizontal curtain") {
      amount.value = (100 * event.offsetY) / canvas.clientHeight;
    } else {
      amount.value = (100 * event.offsetX) / canvas.clientWidth;
    }
    update();
  }

  function press(event) {
    const action = keys[event.key] || keys[event.key.toLowerCase()];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
    update();
  }

  plane.addEventListener("input", chosePlane);
  mode.addEventListener("input", choseMode);
  viewer.addEventListener("input", update);
  for (const canvas of canvases) {
    canvas.addEventListener("pointerdown", point);
    canvas.addEventListener("pointermove", point);
    canvas.addEventListener("keydown", press);
  }
  chosePlane();
  update();
}

// A page may hold dozens of viewers, so each starts only when it comes near the screen.
const nearby = new IntersectionObserver(
  (entries) => {
    for (const entry of entries.filter((each) => each.isIntersecting)) {
      nearby.unobserve(entry.target);
      startViewer(entry.target);
    }
  },
  { rootMargin: "2000px" },
);
for (const viewer of document.querySelectorAll(".viewer")) {
  viewer.hidden = false;
  addEventListener("load", () => nearby.observe(viewer));
}
