package usage

import (
	"net/url"
	"strings"
	"unicode"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/execauth/execauth/middleware/policy"
)

// coversAnotherSpelling reports whether a grant of a connection or variable covers a name that Airflow,
// its database or a secrets backend may take for this one.
func coversAnotherSpelling(grant policy.Rule, name string) bool {
	if !isSecret(grant.Kind) {
		return false
	}
	name = strings.TrimRight(fold(name), "/ ")
	if prefix, ok := strings.CutSuffix(grant.Pattern, "*"); ok {
		return strings.HasPrefix(name, fold(prefix))
	}
	return name == strings.TrimRight(fold(grant.Pattern), "/ ")
}

func isSecret(kind string) bool {
	return kind == policy.ReadConnections || kind == policy.ReadVariables || kind == policy.WriteVariables
}

// fold drops each difference that something may ignore: escapes and a query, case, accents, extra slashes, and "-" for "_".
func fold(name string) string {
	if end := strings.IndexAny(name, "?#"); end >= 0 {
		name = name[:end]
	}
	if decoded, err := url.PathUnescape(name); err == nil {
		name = decoded
	}
	name = strings.Map(func(r rune) rune {
		switch {
		case unicode.Is(unicode.Mn, r):
			return -1
		case r == '-':
			return '_'
		}
		return unicode.ToUpper(r)
	}, norm.NFKD.String(cases.Fold().String(name)))
	for strings.Contains(name, "//") {
		name = strings.ReplaceAll(name, "//", "/")
	}
	return strings.TrimLeft(name, "/ ")
}
