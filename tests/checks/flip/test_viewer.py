"""The figures and viewer of a flip check, in a real browser."""

MODES = (
    "edges",
    "opacity",
    "toggle",
    "vertical curtain",
    "horizontal curtain",
    "blend",
    "checkerboard",
)


def test_the_viewer_responds_to_mouse_and_keyboard(demo, visit):
    page = visit(demo / "out/sub-02.html")
    canvas = page.locator("canvas").first
    canvas.scroll_into_view_if_needed()
    page.wait_for_selector(".viewer output:not(:empty)")

    def canvas_pixels():
        return canvas.evaluate("canvas => canvas.toDataURL()")

    seen = set()
    for mode in MODES:
        page.select_option("[name=mode]", mode)
        seen.add(canvas_pixels())
        before = canvas_pixels()
        canvas.click(position={"x": 100, "y": 330})
        assert canvas_pixels() != before, mode
    assert len(seen) == len(MODES)
    for key in ("ArrowUp", "ArrowRight", "ArrowRight", "m", " ", "p", "ArrowDown"):
        before = canvas_pixels(), page.input_value("[name=amount]")
        canvas.press(key)
        assert (canvas_pixels(), page.input_value("[name=amount]")) != before, key
    assert (page.input_value("[name=plane]"), page.input_value("[name=mode]")) == (
        "coronal",
        "edges",
    )


def test_the_edge_overlays_show_without_javascript_and_in_print(demo, visit):
    page = visit(demo / "out/sub-02.html", java_script_enabled=False)
    for media in ("screen", "print"):
        page.emulate_media(media=media)
        assert (
            page.locator(".stills img:not(.over):visible").count()
            == page.locator(".stills .left:visible").count()
            == 8
        )
        assert not page.locator(".viewer").is_visible()
    assert "Reference mirrored better fit" in page.inner_text(".fit[data-side=flipped]")
    assert (demo / "out/sub-02.html").stat().st_size < 3e6
    assert "DO_FLIP" in visit(demo / "out/group.html", java_script_enabled=False).inner_text(
        "#flags"
    )


def test_the_viewer_names_its_layer_and_the_display_is_remembered(demo, visit):
    page = visit(demo / "out/sub-02.html")
    canvas, showing = page.locator("canvas").first, page.locator(".showing").first
    canvas.scroll_into_view_if_needed()
    page.wait_for_selector(".showing:not(:empty)")
    page.select_option("[name=mode]", "toggle")
    assert showing.inner_text() == "Showing this image alone."
    canvas.press(" ")
    assert showing.inner_text() == "Showing the reference alone."
    page.check("#radiological")
    page.goto((demo / "out/sub-03.html").as_uri())
    assert page.is_checked("#radiological")
    frame = page.locator(".mosaics .sided").first
    first, second, left, right = (
        frame.locator(each).bounding_box()["x"]
        for each in (
            ".slice-numbers :nth-child(1)",
            ".slice-numbers :nth-child(2)",
            ".left",
            ".right",
        )
    )
    assert right < second < first < left
