"""Random models of whole people, their exact answers, and a judge of jaxepi's. Only `judge` imports jaxepi."""
