package main

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/tiToken"
)

const (
	connectionKind = "connections"
	variableKind   = "variables"
)

// A policy is what all the -policy files say together. It denies connections and variables
// to every worker, whatever the worker's token says, and with -seal-key it holds each
// Dag's grants. A policy never changes once it is built: a reload replaces it whole.
type policy struct {
	files []string
	deny  tiToken.Grants // by kind, as written

	patterns tiToken.Grants // deny, in upper case
	tidied   tiToken.Grants // patterns, each passed through tidy

	grantsAt      *node // a "shared" or "dags" member, if a file has one
	shared        tiToken.Grants
	dags          map[string][]dagEntry // by Dag id, or by prefix and "*"
	prefixLengths []int                 // of the prefixes in dags
}

func newPolicy() *policy {
	return &policy{
		deny: tiToken.Grants{}, patterns: tiToken.Grants{}, tidied: tiToken.Grants{},
		shared: tiToken.Grants{}, dags: map[string][]dagEntry{},
	}
}

var (
	errDenied   = fmt.Errorf("%w by the policy", middleware.ErrForbidden)
	errNotPlain = fmt.Errorf("%w: the name is not plain, so it could stand for one that the policy denies", middleware.ErrForbidden)
)

// denyRule refuses a request whose path variable names a resource that the current policy denies.
func denyRule(current func() *policy, kind, variable string) middleware.Rule {
	return middleware.Rule{Name: "policy", Variable: variable, Check: func(_ *http.Request, _ *tiToken.TIToken, name string) error {
		return current().checkDeny(kind, name)
	}}
}

// checkDeny returns an error if name is, or could stand for, a denied resource of this kind.
func (p *policy) checkDeny(kind, name string) error {
	if len(p.patterns[kind]) == 0 {
		return nil
	}
	if !isPlain(name) {
		return errNotPlain
	}
	name = strings.ToUpper(name) // Airflow's environment backend ignores case.
	if p.patterns.Matches(kind, name) {
		return errDenied
	}
	if tidyName := tidy(name); tidyName != name && p.tidied.Matches(kind, tidyName) {
		return errDenied
	}
	return nil
}

func (p *policy) addDeny(kind, pattern string) {
	p.deny[kind] = append(p.deny[kind], pattern)
	pattern = strings.ToUpper(pattern)
	p.patterns[kind] = append(p.patterns[kind], pattern)
	if tidied := tidy(pattern); tidied != "*" { // "/*" does not mean every name.
		p.tidied[kind] = append(p.tidied[kind], tidied)
	}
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
