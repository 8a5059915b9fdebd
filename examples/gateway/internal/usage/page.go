package usage

import (
	"bytes"
	"crypto/sha256"
	_ "embed" // for the page
	"encoding/base64"
	"fmt"
	"html/template"
	"strings"
)

var (
	//go:embed page/page.html
	pageHTML string
	//go:embed page/page.css
	pageCSS string
	//go:embed page/page.js
	pageJS string
)

// Page returns the review as one HTML file. Its Content-Security-Policy lets only its own
// script and style run, lets it fetch nothing, and lets no string become markup.
func (r *Review) Page() ([]byte, error) {
	layout, err := template.New("page").Parse(pageHTML)
	if err != nil {
		return nil, err
	}
	var page bytes.Buffer
	err = layout.Execute(&page, struct {
		*Review
		CSP    string
		Style  template.CSS
		Script template.JS
	}{
		Review: r, Style: template.CSS(pageCSS), Script: template.JS(pageJS), //nolint:gosec // Both are ours.
		CSP: fmt.Sprintf("default-src 'none'; script-src %s; style-src %s; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'",
			hashSource(pageJS), hashSource(pageCSS)),
	})
	return page.Bytes(), err
}

// hashSource hashes text as a browser does, which reads a checkout's CRLF as LF.
func hashSource(text string) string {
	sum := sha256.Sum256([]byte(strings.ReplaceAll(text, "\r\n", "\n")))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
