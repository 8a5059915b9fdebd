package main

import (
	"strings"
)

// parsePolicy adds files up. It is strict, since a slip that it overlooked would leave
// a secret open. The files are a stored format, which every later release must go on reading:
//
//	{"deny": {"connections": ["airflow_db", "prod_*"], "variables": ["secret_*"]}}
func parsePolicy(files []file) (*policy, error) {
	p := newPolicy()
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

// parseUnsealedPolicy is parsePolicy for a gateway that cannot enforce grants.
func parseUnsealedPolicy(files []file) (*policy, error) {
	p, err := parsePolicy(files)
	if err == nil && p.grantsAt != nil {
		return nil, p.grantsAt.errorf(`"shared" and "dags" need -seal-key; without it no task is held to them`)
	}
	return p, err
}

func (p *policy) read(root node) error {
	sections, err := root.members("deny", "shared", "dags")
	if err != nil {
		return err
	}
	if len(sections) == 0 {
		return root.errorf(`the policy is empty; to deny nothing, write {"deny": {}}`)
	}
	for _, section := range sections {
		switch section.name {
		case "deny":
			err = p.readDeny(section.value)
		case "shared":
			p.grantsAt, err = new(section.key), readGrants(section.value, p.shared)
		case "dags":
			p.grantsAt, err = new(section.key), p.readDags(section.value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *policy) readDeny(deny node) error {
	return deny.eachPattern([]string{connectionKind, variableKind}, func(kind, pattern string, item node) error {
		if !isPlain(pattern) {
			return item.errorf(`the pattern %.64q must be ASCII, with none of %%?#\ and no space at either end`, pattern)
		}
		p.addDeny(kind, pattern)
		return nil
	})
}

// eachPattern reads n as an object whose members are among kinds, and each a list of patterns.
func (n node) eachPattern(kinds []string, use func(kind, pattern string, item node) error) error {
	members, err := n.members(kinds...)
	if err != nil {
		return err
	}
	for _, kind := range members {
		items, err := kind.value.items()
		if err != nil {
			return err
		}
		for _, item := range items {
			pattern, err := item.pattern()
			if err == nil {
				err = use(kind.name, pattern, item)
			}
			if err != nil {
				return err
			}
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
