package main

import (
	"fmt"
	"slices"

	"go.yaml.in/yaml/v4"
)

// A node is a value in a policy file, JSON or YAML, and knows where it stands.
type node struct {
	file  string
	label string // what an error calls the node: the member that holds it
	value *yaml.Node
}

// A member is one name and value of an object.
type member struct {
	name       string
	key, value node
}

// errorf returns an error that begins with the file and line of n.
func (n node) errorf(format string, args ...any) error {
	return errorAt(n.file, n.value.Line, format, args...)
}

func errorAt(file string, line int, format string, args ...any) error {
	return fmt.Errorf("%s:%d: %s", file, line, fmt.Sprintf(format, args...))
}

// members returns the members of an object, in order. No name may appear twice.
// If known is not empty, each name must be in it.
func (n node) members(known ...string) ([]member, error) {
	if n.value.Kind != yaml.MappingNode {
		return nil, n.wrongKind("an object")
	}
	found := make([]member, 0, len(n.value.Content)/2)
	lines := map[string]int{}
	for pair := range slices.Chunk(n.value.Content, 2) {
		key := node{n.file, n.label, pair[0]}
		name, err := key.text()
		switch {
		case err != nil:
			return nil, err
		case len(known) > 0 && !slices.Contains(known, name):
			return nil, key.errorf("the member %.64q is not one of %q", name, known)
		case lines[name] != 0:
			return nil, key.errorf("the member %.64q appears twice, first on line %d", name, lines[name])
		}
		lines[name] = key.value.Line
		found = append(found, member{name, key, node{n.file, name, pair[1]}})
	}
	return found, nil
}

// items returns the items of a list.
func (n node) items() ([]node, error) {
	if n.value.Kind != yaml.SequenceNode {
		return nil, n.wrongKind("a list")
	}
	items := make([]node, len(n.value.Content))
	for i, item := range n.value.Content {
		items[i] = node{n.file, n.label, item}
	}
	return items, nil
}

// text returns a name as it was written. In YAML, no and 007 are names too.
func (n node) text() (string, error) {
	if n.value.Kind != yaml.ScalarNode || n.value.Tag == nullTag || n.value.Tag == notTextTag {
		return "", n.wrongKind("a name in quotes")
	}
	return n.value.Value, nil
}

func (n node) wrongKind(want string) error {
	var found string
	switch {
	case n.value.Kind == yaml.MappingNode:
		found = "an object"
	case n.value.Kind == yaml.SequenceNode:
		found = "a list"
	case n.value.Tag == nullTag:
		found = "null"
	default:
		found = fmt.Sprintf("%.64q", n.value.Value)
	}
	if n.label == "" {
		return n.errorf("want %s, but the value is %s", want, found)
	}
	return n.errorf("%.64q: want %s, but the value is %s", n.label, want, found)
}
