import fc from "fast-check";
import { expect, test } from "vitest";
import { parseFragment } from "../../src/pages/fragment.js";
import { renderText } from "../../src/pages/packages/markup.js";
import { dependsLine } from "../../src/pages/packages/usage.js";
import { pagerOf } from "../../src/pages/paging.js";
import { policyFor } from "../../src/pages/policy.js";

const markdown = (text, limit = undefined) => renderText(text, "text/markdown;variant=GFM", { id: "text", limit });

test.for([
  ["<script>alert(1)</script>", "<p>&lt;script&gt;alert(1)&lt;/script&gt;</p>"],
  ['<p align="center"><img src=x onerror=alert(1)>Gears &amp; cogs</p>', "<p>Gears &amp; cogs</p>"],
  ["A vector<int> <!-- aside -->here", "<p>A vector&lt;int&gt; here</p>"],
  ["[x](javascript:alert(1))", "<p>[x](javascript:alert(1))</p>"],
  ["[x](//other.example.org) [y](?ci-cancel=1) [z](docs/a.md)", "<p><a>x</a> <a>y</a> <a>z</a></p>"],
  ["[x](https://example.org/)", '<p><a href="https://example.org/" rel="nofollow ugc noreferrer">x</a></p>'],
  ["![a *chart*](https://example.org/c.png)", "<p>a chart</p>"],
  [
    "# Title\n## Get `it`!\n[go](#Get-it)",
    '<h3 id="text-get-it">Get <code>it</code>!</h3>\n<p><a href="#text-get-it">go</a></p>',
  ],
  ["```notice\n<b>\n```", "<pre><code>&lt;b&gt;\n</code></pre>"],
  ["| a |\n|--:|", '<table>\n<thead>\n<tr>\n<th class="right">a</th>\n</tr>\n</thead>\n</table>'],
])("renders %j", ([text, html]) => {
  expect(markdown(text).html.trim()).toBe(html);
});

test("no text yields an element or attribute that is not ours", () => {
  const pieces = [
    "<",
    ">",
    "</",
    '"',
    "'",
    "script",
    "img",
    "a",
    "p",
    " ",
    "\n",
    "\n\n",
    "<!--",
    "-->",
    "&lt;",
    "&#60;",
    "[",
    "](",
    ")",
    "![",
    "`",
    "```",
    "# ",
    "|",
    "-:",
    "onerror=",
    "style=",
    "javascript:",
    "https://e.org/",
    "\\",
    "1. ",
    "<b>",
    "<div ",
    "#",
  ];
  const ours =
    /<\/?(?:p|a|h[3-6]|code|pre|[ou]l|li|em|strong|s|hr|br|blockquote|table|thead|tbody|t[rhd])(?: (?:href="(?:https?:|mailto:|#text-)[^"<>]*"|(?:id|rel|title|start|class)="[^"<>]*"))*>/g;
  fc.assert(
    fc.property(fc.array(fc.constantFrom(...pieces), { maxLength: 30, size: "max" }), (parts) => {
      expect(markdown(parts.join("")).html.replace(ours, "")).not.toMatch(/[<>]/);
    }),
    { seed: 7, numRuns: 3000 },
  );
});

test.for([
  {
    what: "tables with short rows",
    text: `|${"a|".repeat(250)}\n|${"-|".repeat(250)}\n${"x\n".repeat(250)}\n`.repeat(170),
  },
  { what: "uses of a long reference", text: `[a]: https://e.org/${"x".repeat(100_000)}\n\n${"[a] ".repeat(30_000)}` },
])("$what, which would make gigabytes of HTML, stay text", ({ text }) => {
  expect(markdown(text).html === `<pre class="plain">${text.trimEnd()}</pre>`).toBe(true);
});

test("cuts Markdown after a whole block, and plain text between characters", () => {
  expect(markdown("one\n\n- two\n- three\n\nfour", 5)).toEqual({
    html: "<p>one</p>\n<ul>\n<li>two</li>\n<li>three</li>\n</ul>\n",
    cut: true,
  });
  expect(markdown("one\n\ntwo", 5).cut).toBe(false);
  expect(renderText("<a🙂", "text/x-rst", { id: "text", limit: 3 })).toEqual({
    html: '<pre class="plain">&lt;a</pre>',
    cut: true,
  });
});

test.for([
  ["<td/><input a='/>'/><br></br><div a='1' />", "<td></td><input a='/>'/><br><div a='1' ></div>"],
  ['<script src="a.js"/><p>x</p><script>1</script>', '<script src="a.js"></script><p>x</p><script>1</script>'],
  ["<p>a &lt; b<input name=a required></p>", "<p>a &lt; b<input name=a required></p>"],
  ["<textarea><![CDATA[a<b]]><!-- c --></textarea>", "<textarea>a&lt;b</textarea>"],
  ["<script>for (;i<n;) f('<td/>')</script><td/>", "<script>for (;i<n;) f('<td/>')</script><td></td>"],
  ["<?pi a>b?><linearGradient/>", "<linearGradient></linearGradient>"],
])("converts the fragment %j", ([xhtml, html]) => {
  expect(parseFragment(xhtml).html).toBe(html);
});

test("the policy admits the sites that a fragment loads from, and no more", () => {
  const fragment = parseFragment(
    '<a href="https://a.example.org"><img src="https://b.example.org/x;y"/></a><img src="//c.example.org;x"/>',
  );
  expect(policyFor([fragment])).toBe(policyFor([]).replace("img-src 'self'", "img-src 'self' https://b.example.org"));
});

test.for([
  ["libgear", "1.2.3+4", "depends: libgear ^1.2.3"],
  ["libgear", "2.0.0-b.1", "depends: libgear ^2.0.0-b.1"],
  ["libgear", "2026.01", "depends: libgear >= 2026.01"],
  ["libgear", "0+1", "depends: libgear"],
  ["libbuild2-gear", "1.0.0", "depends: * libbuild2-gear ^1.0.0"],
])("the line for %s %s", ([name, version, line]) => {
  expect(dependsLine(name, version)).toBe(line);
});

test.for([
  [0, 1, ""],
  [0, 9, "[1] 2 3 Next"],
  [4, 9, "Previous 4 [5] 6 Next"],
  [8, 9, "Previous 7 8 [9]"],
  [50, 2, "Previous 1 2"],
])("the pager at page %i of %i", ([page, pages, shown]) => {
  const labels = pagerOf({ total: 0, page, pages }, 3, "/?packages").map(({ label, isCurrent }) =>
    isCurrent ? `[${label}]` : label,
  );
  expect(labels.join(" ")).toBe(shown);
});
