"use strict";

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
