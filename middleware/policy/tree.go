package policy

import (
	"bytes"
	"strings"

	"go.yaml.in/yaml/v4"
)

const (
	// maxAliased bounds what a file's aliases expand to, in names, lists and objects.
	maxAliased = 1_000_000

	// maxDepth is more than a policy has. It also ends an alias that holds itself.
	maxDepth = 8
)

// checkTree refuses all that the YAML library would let pass with a changed meaning: a null, a
// repeated member, and the forms in which a name is not what it seems. It marks each name as text.
func checkTree(root *yaml.Node, text []byte) error {
	c := treeChecker{lines: bytes.Split(text, []byte("\n"))}
	return c.check(root, 0, false)
}

type treeChecker struct {
	lines   [][]byte
	aliased int
}

func (c *treeChecker) check(n *yaml.Node, depth int, inAlias bool) error {
	if inAlias {
		c.aliased++
	}
	switch {
	case depth > maxDepth:
		return slipAt(n.Line, "this is nested deeper than any part of a policy")
	case c.aliased > maxAliased:
		return slipAt(n.Line, "the file's aliases expand to more than %d values; grant what many Dags have under a prefix, or in shared", maxAliased)
	case n.Style&yaml.TaggedStyle != 0 || n.Tag == "!":
		return slipAt(n.Line, `a policy has no tags; put a name that begins with "!" in quotes`)
	case n.Kind == yaml.AliasNode:
		return c.check(n.Alias, depth, true)
	case n.Kind == yaml.ScalarNode:
		return c.checkName(n)
	}

	firstLines := map[string]int{}
	for i, child := range n.Content {
		if err := c.check(child, depth+1, inAlias); err != nil {
			return err
		}
		if n.Kind == yaml.MappingNode && i%2 == 0 && child.Kind == yaml.ScalarNode {
			if first := firstLines[child.Value]; first != 0 {
				return slipAt(child.Line, "the member %.64q appears twice, first on line %d", child.Value, first)
			}
			firstLines[child.Value] = child.Line
			if value := n.Content[i+1]; value.Kind == yaml.MappingNode {
				value.Line = child.Line // People look for an object at its name.
			}
		}
	}
	return nil
}

func (c *treeChecker) checkName(n *yaml.Node) error {
	unquoted := n.Style == 0
	switch {
	case n.Tag == nullTag:
		return slipAt(n.Line, `the value is null; write [] for no names, {} for no members, or "null" for that name`)
	case n.Anchor != "":
		return slipAt(n.Line, `only a list or an object may have an anchor; put a name that begins with "&" in quotes`)
	case n.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0:
		return slipAt(n.Line, "a policy has no blocks of text; write each name as an item of a list")
	case unquoted && strings.HasPrefix(n.Value, noBreakSpace):
		return slipAt(n.Line, "a no-break space stands before a name; use ordinary spaces, or put the name in quotes")
	case unquoted && strings.Contains(n.Value, " ") && !bytes.Contains(c.lines[min(n.Line, len(c.lines))-1], []byte(n.Value)):
		// YAML joins an item that is indented too far to the item above.
		return slipAt(n.Line, "the name %.64q runs on into the next line; check the indentation and the commas", n.Value)
	case n.Tag != notTextTag:
		n.Tag = "!!str" // So "<<" merges nothing.
	}
	return nil
}
