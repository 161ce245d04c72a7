"""One module for each part of the console. A view takes a `Visit`, and gives a `View` or a `Redirect`."""
