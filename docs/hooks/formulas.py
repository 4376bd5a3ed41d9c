"""Turns each formula into MathML while the site is built, so that it shows without a network."""

import html
import logging
import re

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.formulas")

# What the Markdown extension Arithmatex makes of $...$ and of $$...$$.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# The bars of a modulus and of a norm, which some browsers would slant.
BAR = re.compile("<mi>(&#x0007C;|&#x02016;)</mi>")


def on_page_content(content, page, config, files):
    def typeset(match):
        source = html.unescape(match[2])
        mathml = convert(source, display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:  # The converter passes on a command that it does not know.
            log.warning("%s: cannot typeset %s", page.file.src_uri, source)
        return BAR.sub(r'<mi mathvariant="normal">\1</mi>', mathml)

    return FORMULA.sub(typeset, content)
