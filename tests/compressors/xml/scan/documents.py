"""Documents that the tests of SRML and XSAQCT share."""

from xml.etree.ElementTree import canonicalize

AWKWARD = """<?xml version='1.0' encoding="{encoding}" ?>\r
<!DOCTYPE r [\r
  <!ENTITY who "A &#38;#38; B"> <!-- a ] > ' in the subset -->
  <!ENTITY part "<i k='1'>x</i>">
  <!ATTLIST b kind CDATA "plain" list NMTOKENS #IMPLIED>
]>
<?style a="<b>"?>
<r xmlns:n="urn:n"   a = 'say "hi"'\tb="&who;&#10;>" >\r\n mixed <b>one</b> and <c/><b
   list=" x  y " ></b\n><![CDATA[ <not/> ]] > ]]><c n:d="" /><!-- <b> -->&part;&lt;é<b kind='é'/>\r</r >
<!-- the end -->
"""


def awkward(encoding="UTF-8", codec=None):
    return AWKWARD.format(encoding=encoding).encode(codec or encoding)


def canonical(document):
    return canonicalize(document, with_comments=True)


def random_document(rng, size=40):
    """Few names and values, so that paths repeat and rules often hold."""

    def content():
        return rng.choice(["", "", "\n ", "t", "&amp;é", "<!--c-->", "<![CDATA[<]]>", "<?p q?>"])

    def element(depth):
        nonlocal size
        size -= 1
        name, tag = rng.choice("abc"), ""
        for key in rng.sample("xyz", rng.randrange(4)):
            quote = rng.choice('""\'')
            tag += rng.choice("  \n") + f"{key}={quote}{rng.choice(['1', '1', '2', '', '&#9;'])}{quote}"
        if depth and rng.random() < 0.3:
            return f"<{name}{tag}{rng.choice(['', ' '])}/>"
        inner = ""
        while size > 0 and depth < 5 and (not depth or rng.random() < 0.6):
            inner += content() + element(depth + 1)
        return f"<{name}{tag}>{inner}{content()}</{name}{rng.choice(['', '', ' '])}>"

    return element(0).encode()
