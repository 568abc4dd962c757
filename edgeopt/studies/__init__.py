"""Methods side by side: comparisons, and the papers' experiments written as comparisons."""
