package policy

import (
	"errors"
	"fmt"
	"strings"

	"go.yaml.in/yaml/v4"
)

// A slip is a mistake in a file.
type slip struct {
	line  int
	cause string
}

func (s *slip) Error() string { return s.cause }

func slipAt(line int, format string, args ...any) error {
	return &slip{line, fmt.Sprintf(format, args...)}
}

// A name is text as it was written. In YAML, no and 007 are names too.
type name struct {
	text   string
	line   int
	quoted bool
}

// A word is a name that JSON too may write without quotes, such as true.
type word name

// A list is a list of names.
type list struct {
	items []name
	line  int
}

// An object has the members of a struct, and no others, or those of a map.
type object[T any] struct {
	members T
	line    int
}

func (n *name) UnmarshalYAML(node *yaml.Node) error {
	*n = name{node.Value, node.Line, node.Style != 0}
	if node.Kind != yaml.ScalarNode || node.Tag == notTextTag {
		return wrongKind(node, "a name in quotes")
	}
	return nil
}

func (w *word) UnmarshalYAML(node *yaml.Node) error {
	if *w = (word{text: node.Value, line: node.Line}); node.Kind != yaml.ScalarNode {
		return wrongKind(node, "true or false")
	}
	return nil
}

func (l *list) UnmarshalYAML(node *yaml.Node) error {
	if l.line = node.Line; node.Kind != yaml.SequenceNode {
		return wrongKind(node, "a list")
	}
	return node.Load(&l.items)
}

func (o *object[T]) UnmarshalYAML(node *yaml.Node) error {
	if o.line = node.Line; node.Kind != yaml.MappingNode {
		return wrongKind(node, "an object")
	}
	// checkTree has compared the members' names, as text and in linear time.
	return node.Load(&o.members, yaml.WithKnownFields(), yaml.WithUniqueKeys(false))
}

// decode fills root from f, and returns the first slip.
func decode(f File, root *object[document]) error {
	text, err := decodeText(f.Data)
	if err != nil {
		return err
	}
	isJSON := isJSON(f.Name, text)
	parse := parseYAML
	if isJSON {
		parse = parseJSON
	}
	tree, err := parse(text)
	if err == nil {
		err = checkTree(tree, text)
	}
	if err == nil {
		err = firstSlip(root.UnmarshalYAML(tree))
	}
	if err != nil {
		return explain(err, text, isJSON)
	}
	return nil
}

// firstSlip rewords the library's first error for someone who knows no Go.
func firstSlip(err error) error {
	var all *yaml.LoadErrors
	if !errors.As(err, &all) || len(all.Errors) == 0 {
		return err
	}
	first := all.Errors[0]
	if own := (*slip)(nil); errors.As(first, &own) {
		return own
	}
	unknown, goType, _ := strings.Cut(strings.TrimPrefix(first.Message, "field "), " not found in type ")
	if known, ok := membersOf[goType]; ok {
		return notOneOf(name{text: unknown, line: first.Mark.Line}, known)
	}
	return slipAt(first.Mark.Line, "%s", first.Message)
}

var membersOf = map[string][]string{
	"policy.document": {"deny", "reserve", "check_triggers", "shared", "callbacks", "dags"},
	"policy.dag":      {"bundle", "workers", "report_only_until", "grants"},
}

func notOneOf(member name, known []string) error {
	return slipAt(member.line, "the member %.64q is not one of %q", member.text, known)
}

func wrongKind(node *yaml.Node, want string) error {
	found := fmt.Sprintf("%.64q", node.Value)
	switch node.Kind {
	case yaml.MappingNode:
		found = "an object"
	case yaml.SequenceNode:
		found = "a list"
	}
	return slipAt(node.Line, "want %s, but the value is %s", want, found)
}
