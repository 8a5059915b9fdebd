package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/execauth/execauth/middleware"
)

// matches reports whether one of patterns is name, or is a prefix of name and "*".
func matches(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		prefix, isPrefix := strings.CutSuffix(pattern, "*")
		return pattern == name || isPrefix && strings.HasPrefix(name, prefix)
	})
}

// covers reports whether patterns, which are grants of a's kind, allow a.
func covers(patterns []string, a Access) bool {
	switch {
	case !slices.Contains(secretTypes, a.resourceType()):
		return matches(patterns, a.Name) || a.URI != "" && matches(patterns, a.URI)
	case slices.Contains(patterns, "*"), slices.Contains(patterns, a.Name) && !strings.HasSuffix(a.Name, "*"):
		return true
	}
	// A secrets backend may decode a name or drop its final slash, and so leave the prefix.
	return isPlain(a.Name) && matches(patterns, a.Name) && matches(patterns, strings.TrimRight(a.Name, "/"))
}

// secretTypes are the resources that a secrets backend may hold, and that "deny" can name.
var secretTypes = []string{"connections", "variables"}

var (
	errDenied   = fmt.Errorf("%w by the policy", middleware.ErrForbidden)
	errNotPlain = fmt.Errorf("%w: the name is not plain, so it could stand for one that the policy denies", middleware.ErrForbidden)
)

// CheckDeny is the part of [Policy.Check] that needs no caller. It returns an error
// if a's name is, or could stand for, one that "deny" lists. The error is not for the caller to see.
func (p *Policy) CheckDeny(a Access) error {
	switch list := p.deny[a.resourceType()]; {
	case list == nil:
		return nil
	case !isPlain(a.Name):
		return errNotPlain
	case list.has(a.Name):
		return errDenied
	}
	return nil
}

// A denyList ignores case, and extra slashes in a name. "a/b" denies "/a//b", but "/a/b" does
// not deny "a/b", which is another secret in Airflow's database.
type denyList struct {
	patterns []string // in upper case, since Airflow's environment backend ignores case
	tidied   []string // patterns, each passed through tidy
}

func (l *denyList) add(pattern string) {
	pattern = strings.ToUpper(pattern)
	l.patterns = append(l.patterns, pattern)
	if tidied := tidy(pattern); tidied != "*" { // "/*" does not mean every name.
		l.tidied = append(l.tidied, tidied)
	}
}

func (l *denyList) has(name string) bool {
	name = strings.ToUpper(name)
	tidyName := tidy(name)
	return matches(l.patterns, name) || tidyName != name && matches(l.tidied, tidyName)
}

// tidy drops the empty segments of name. A secrets backend that keeps names as
// paths may do so too, and then "/a//b/" is another spelling of "a/b".
func tidy(name string) string {
	for strings.Contains(name, "//") {
		name = strings.ReplaceAll(name, "//", "/")
	}
	return strings.Trim(name, "/")
}

// isPlain reports whether name is safe to compare, case and slashes aside. Others
// have aliases that no list can foresee: Python upper-cases "ſ" to "S", a MySQL
// collation can ignore accents and final spaces, and a secrets backend may put
// the name in a URL.
func isPlain(name string) bool {
	odd := func(r rune) bool { return r < ' ' || r > '~' || strings.ContainsRune(`%?#\`, r) }
	return !strings.ContainsFunc(name, odd) && name == strings.TrimSpace(name)
}
