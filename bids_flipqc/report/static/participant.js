// The review of flags on a participant's page.

if (reviewTools) {
  const flags = [...document.querySelectorAll("[data-review]")].map((slot) => {
    const flag = makeFlag(JSON.parse(slot.dataset.review));
    slot.replaceChildren(flagControls(flag));
    document.getElementById(slot.dataset.badge).replaceChildren(decisionBadge(flag));
    return flag;
  });
  initReviews(flags);
}

addEventListener("load", () => {
  for (const figure of document.querySelectorAll(".card-figure img")) {
    figure.parentElement.classList.toggle("wide-plot", figure.naturalWidth > WIDE_PLOT_PX);
  }
});
