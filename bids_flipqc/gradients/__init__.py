"""Whether a diffusion series' gradient table fits its image.

A fibre bundle looks alike further along its own direction than across it. How far the image stays
alike each way is known without the table, so it can judge the directions that the table gives.
"""
