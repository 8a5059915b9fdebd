package tiToken

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// Grants maps a kind of access, such as "connections:read", to the resources
// that it covers. A pattern is an exact name, or a prefix followed by one "*".
type Grants map[string][]string

// Matches reports whether a pattern of this kind matches resource.
func (g Grants) Matches(kind, resource string) bool {
	for _, pattern := range g[kind] {
		if prefix, ok := strings.CutSuffix(pattern, "*"); pattern == resource || ok && strings.HasPrefix(resource, prefix) {
			return true
		}
	}
	return false
}

// UnmarshalJSON accepts only an object whose members are lists of valid patterns.
// So grants that are read from a file cannot mean less than they seem to.
func (g *Grants) UnmarshalJSON(data []byte) error {
	var parsed map[string][]string
	if err := json.Unmarshal(data, &parsed); err != nil {
		return fmt.Errorf("grants must be an object of lists of strings: %w", err)
	}
	if parsed == nil {
		return errors.New("grants is null; write {} for none, or leave it out")
	}
	for kind, patterns := range parsed {
		if patterns == nil {
			return fmt.Errorf("the grant %.64q is null; write [] for none", kind)
		}
	}
	if err := Grants(parsed).check(); err != nil {
		return err
	}
	*g = parsed
	return nil
}

func (g Grants) check() error {
	for kind, patterns := range g {
		for _, pattern := range patterns {
			if pattern == "" || strings.Contains(pattern[:len(pattern)-1], "*") {
				return fmt.Errorf(`the grant %.64q has the pattern %.64q; write an exact name, or a prefix and one "*"`, kind, pattern)
			}
		}
	}
	return nil
}

// clone copies the grants deeply, with no nil list, which would marshal as null.
func (g Grants) clone() Grants {
	c := make(Grants, len(g))
	for kind, patterns := range g {
		c[kind] = append([]string{}, patterns...)
	}
	return c
}
