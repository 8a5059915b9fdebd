package main

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// executionPath is where Airflow mounts the Execution API, under its base path.
const executionPath = "/execution"

// freeKey matches a path that ends in the key of a variable, an XCom or a task's state.
// Such a key may well be a URL or a file's path. The rules for variables allow for that.
var freeKey = regexp.MustCompile(`^(variables|xcoms/[^/]+/[^/]+/[^/]+|store/ti/[^/]+)/.`)

// isUnambiguous reports whether a decoded path below executionPath means the
// same to the gateway, to Airflow, and to a proxy or secrets backend that tidies paths.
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

// basePath returns the path under which Airflow serves everything, with no final slash.
func basePath(baseURL string) (string, error) {
	u, err := url.Parse(baseURL)
	if err != nil {
		return "", errors.New("it is not a URL")
	}
	path := strings.TrimSuffix(u.EscapedPath(), "/")
	if path == "" {
		return "", nil
	}
	// Airflow does not decode its base path, so one with an escape is not the path that it seems.
	if rest, rooted := strings.CutPrefix(path, "/"); !rooted || !isUnambiguous(rest) || tidy(rest) != rest || strings.Contains(rest, "%") {
		return "", errors.New("its path must be a plain one, such as /airflow")
	}
	return path, nil
}
