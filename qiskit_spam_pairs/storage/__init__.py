"""The saved format, its earlier versions, and other tools' forms. Internal."""
