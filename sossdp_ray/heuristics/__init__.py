"""Upper bounds: good clusterings, found quickly and without proof."""
