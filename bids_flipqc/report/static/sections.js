"use strict";

// A key figure that is wider than this is a plot, which a phone must not shrink to fit.
const WIDE_PLOT_PX = 1000;

// Open the collapsed section that a link points to, or into.
function openLinkedSection() {
  const target = document.querySelector(":target");
  const details = target?.closest("details") ?? target?.querySelector(".image > details");
  if (details && !details.open) {
    details.open = true;
    target.scrollIntoView();
  }
}

addEventListener("hashchange", openLinkedSection);
addEventListener("load", openLinkedSection);
