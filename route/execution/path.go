package execution

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// freeKey matches a path that ends in the id of a connection, or in the key of a variable, an XCom
// or a task's state. Such a name may well be a URL or a file's path. The policy allows for that.
var freeKey = regexp.MustCompile(`^(connections|variables|xcoms/[^/]+/[^/]+/[^/]+|store/ti/[^/]+)/.`)

// isUnambiguous reports whether a decoded path below the root means the
// same here, to Airflow, and to a proxy or secrets backend that tidies paths.
func isUnambiguous(path string) bool {
	// Python replaces bytes that are not UTF-8, and the "$" of its routes matches before a final newline.
	if !utf8.ValidString(path) || strings.ContainsFunc(path, unicode.IsControl) {
		return false
	}
	hasEmpty := false
	for segment := range strings.SplitSeq(path, "/") {
		if segment == "." || segment == ".." {
			return false
		}
		hasEmpty = hasEmpty || segment == ""
	}
	return !hasEmpty || freeKey.MatchString(path)
}

// isUnambiguousName is isUnambiguous for one name in a path. Only a secret's name is a free key.
func isUnambiguousName(name string, isSecret bool) bool {
	if isSecret {
		return isUnambiguous("connections/" + name)
	}
	return isUnambiguous("dags/" + name)
}

// rootOf returns the path under which Airflow serves the Execution API, with no final slash.
func rootOf(baseURL string) (string, error) {
	u, err := url.Parse(baseURL)
	if err != nil { // It would quote the URL, and any password in it.
		return "", errors.New("it is not a URL")
	}
	root := strings.TrimSuffix(u.EscapedPath(), "/") + "/execution"
	// Airflow does not decode its base path, so one with an escape is not the path that it seems.
	if rest, rooted := strings.CutPrefix(root, "/"); !rooted || !isUnambiguous(rest) || strings.Contains(root, "//") || strings.Contains(root, "%") {
		return "", errors.New("its path must be a plain one, such as /airflow")
	}
	return root, nil
}
