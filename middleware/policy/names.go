package policy

import (
	"iter"
	"strings"
)

// secretTypes are the resources that a secrets backend may hold, and that "deny" and "reserve" can name.
var secretTypes = []string{"connections", "variables"}

// A restriction is one rule of "deny" or of "reserve".
type restriction struct {
	entry *Entry
	rule  Rule
	owner *grantSet // for "reserve", what the rule's own file grants
}

// A restrictionList ignores case, and extra slashes in a name. "a/b" matches "/a//b", but "/a/b" does
// not match "a/b", which is another secret in Airflow's database.
type restrictionList struct {
	patterns index[*restriction] // in upper case, since Airflow's environment backend ignores case
	tidied   index[*restriction] // the same, each passed through tidy
}

func (l *restrictionList) add(r *restriction) {
	pattern := strings.ToUpper(r.rule.Pattern)
	l.patterns.add(pattern, r)
	if tidied := tidy(pattern); tidied != "*" { // "/*" does not mean every name.
		l.tidied.add(tidied, r)
	}
}

// matching may yield a restriction twice.
func (l *restrictionList) matching(name string) iter.Seq[*restriction] {
	return func(yield func(*restriction) bool) {
		if l == nil {
			return
		}
		name := strings.ToUpper(name)
		for r := range l.patterns.matching(name) {
			if !yield(r) {
				return
			}
		}
		if tidyName := tidy(name); tidyName != name {
			l.tidied.matching(tidyName)(yield)
		}
	}
}

func (l *restrictionList) has(name string) bool {
	for range l.matching(name) {
		return true
	}
	return false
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
	odd := func(r rune) bool { return r < ' ' || r > '~' || r == '%' || r == '?' || r == '#' || r == '\\' }
	return !strings.ContainsFunc(name, odd) && name == strings.TrimSpace(name)
}
