package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/execauth/execauth/tiToken"
)

// parsePolicy adds files up. It is strict, since a slip that it overlooked would leave
// a secret open. The files are a stored format, which every later release must go on reading:
//
//	{"deny": {"connections": ["airflow_db", "prod_*"], "variables": ["secret_*"]}}
func parsePolicy(files []file) (*policy, error) {
	p := &policy{deny: tiToken.Grants{}, patterns: tiToken.Grants{}, tidied: tiToken.Grants{}}
	for _, f := range files {
		root, err := parseTree(f)
		if err != nil {
			return nil, err
		}
		if err := p.read(root); err != nil {
			return nil, err
		}
		p.files = append(p.files, f.name)
	}
	return p, nil
}

func (p *policy) read(root node) error {
	sections, err := root.members("deny")
	if err != nil {
		return err
	}
	if len(sections) == 0 {
		return root.errorf(`the policy is empty; to deny nothing, write {"deny": {}}`)
	}
	for _, section := range sections {
		if err := p.readDeny(section.value); err != nil {
			return err
		}
	}
	return nil
}

func (p *policy) readDeny(deny node) error {
	kinds, err := deny.members(connectionKind, variableKind)
	if err != nil {
		return err
	}
	for _, kind := range kinds {
		items, err := kind.value.items()
		if err != nil {
			return err
		}
		for _, item := range items {
			pattern, err := item.pattern()
			if err != nil {
				return err
			}
			if !isPlain(pattern) {
				return item.errorf(`the pattern %.64q must be ASCII, with none of %%?#\ and no space at either end`, pattern)
			}
			p.addDeny(kind.name, pattern)
		}
	}
	return nil
}

// pattern returns n as a pattern of [tiToken.Grants].
func (n node) pattern() (string, error) {
	pattern, err := n.text()
	if err != nil {
		return "", err
	}
	if pattern == "" || strings.Contains(pattern[:len(pattern)-1], "*") {
		return "", n.errorf(`the pattern %.64q must be an exact name, or a prefix and one "*"`, pattern)
	}
	return pattern, nil
}

// print writes p as one YAML policy file, sorted and without repeats.
func (p *policy) print(w io.Writer) error {
	document := struct {
		Deny tiToken.Grants `yaml:"deny"`
	}{sorted(p.deny)}
	text, err := yaml.Dump(document, yaml.WithLineWidth(-1))
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(w, "# The policy in %q\n%s", p.files, text)
	return err
}

func sorted(grants tiToken.Grants) tiToken.Grants {
	result := tiToken.Grants{}
	for kind, patterns := range grants {
		result[kind] = slices.Compact(slices.Sorted(slices.Values(patterns)))
	}
	return result
}
