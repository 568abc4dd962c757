"""What `import edgeopt` offers. Import its names from there."""
