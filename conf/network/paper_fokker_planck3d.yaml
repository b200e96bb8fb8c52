# The paper leaves the initial weights open; docs/paper.md has the reasons for these.
defaults:
  - paper

scattered: true
