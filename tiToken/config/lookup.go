package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

// A place is a variable or a line of the file that sets something. It is not
// interpreted until it is read, so a value that is overridden cannot be a fault.
type place struct {
	setting setting
	form    form
	source  string
	raw     string
	inFile  bool
}

// A form is how a place gives its value. It is the end of the place's name.
type form string

const (
	written     form = ""
	byCommand   form = "_cmd"
	fromBackend form = "_secret"
)

// secretForms are those that Airflow reads for a setting that it calls sensitive.
var secretForms = []form{written, byCommand, fromBackend}

func (l *loader) inEnvironment(s setting, f form) *place {
	s.key += string(f)
	if raw, ok := l.env[s.variable()]; ok {
		return &place{setting: s, form: f, source: s.variable(), raw: raw}
	}
	return nil
}

func (l *loader) inFile(s setting, f form) *place {
	s.key += string(f)
	if e := l.file.find(s.section, s.key); e != nil {
		return &place{setting: s, form: f, source: l.sourceOf(e), raw: e.text(), inFile: true}
	}
	return nil
}

func (l *loader) sourceOf(e *entry) string { return fmt.Sprintf("%s:%d", l.path, e.line) }

// places returns every place that sets s in one of the forms, in Airflow's order.
func (l *loader) places(s setting, forms ...form) (found []*place) {
	names := []setting{s}
	if old, ok := formerly[s.String()]; ok {
		names = append(names, old)
	}
	for _, name := range names {
		for _, f := range forms {
			found = append(found, l.inEnvironment(name, f))
		}
	}
	for _, f := range forms {
		for _, name := range names {
			found = append(found, l.inFile(name, f))
		}
	}
	if s.String() == restAudience.String() { // Airflow ranks this one former name below the file.
		found = append(found, l.places(oldRESTAudience, forms...)...)
	}
	return slices.DeleteFunc(found, func(p *place) bool { return p == nil })
}

// find returns the place that decides s, or nil. An empty value decides it too.
func (l *loader) find(s setting) *place { return cmp.Or(l.places(s, written)...) }

// insertion matches the start of $name, ${name} or %(name)s.
var insertion = regexp.MustCompile(`(?:\$\{?|%\()(\w+)`)

// interpolated returns the text at p, after the file's % syntax.
func (l *loader) interpolated(p *place) (string, error) {
	if len(p.raw) > maxValueSize {
		return "", errTooLong
	}
	for _, match := range insertion.FindAllStringSubmatch(p.raw, -1) {
		l.inserted[match[1]] = true
	}
	if !p.inFile {
		return p.raw, nil
	}
	return l.file.interpolate(p.setting.section, p.raw)
}

// expanded returns the text at p, after the file's % syntax and then $NAME and ~.
func (l *loader) expanded(p *place) (string, error) {
	text, err := l.interpolated(p)
	if err != nil {
		return "", err
	}
	if text, err = l.env.expand(text); err != nil {
		return "", err
	}
	if !utf8.ValidString(text) {
		return "", errors.New("is not UTF-8, which Airflow cannot use; save it as UTF-8")
	}
	return text, nil
}

// read returns and records a token setting other than the secret.
func (l *loader) read(s setting) value {
	v, err := l.lookUp(s)
	if err != nil {
		l.fail(v, err)
	}
	if p := l.find(s); p != nil && p.setting != s {
		l.warn(v, fmt.Sprintf("is taken from the deprecated %s; move it", p.setting))
	}
	return v
}

// lookUp returns and records a setting, and leaves its fault to the caller.
func (l *loader) lookUp(s setting) (v value, err error) {
	v = value{setting: s, source: fromDefault, text: s.fallback}
	if p := l.find(s); p != nil {
		v.source = p.source
		v.text, err = l.expanded(p)
		if err = cmp.Or(err, checkPublic(s, v.text)); err != nil {
			v.text, v.broken = "", true
		}
	}
	if v.isPadded() {
		l.warn(v, padding)
	}
	l.record(v, v.printable())
	return v, err
}

var (
	secretLine = regexp.MustCompile(`(?i)\sjwt_secret\w*\s*[=:]`)
	// keyMaterial matches PEM, a JWK, PEM in base64, and a bare RSA or Ed25519 private key.
	keyMaterial = regexp.MustCompile(`-----BEGIN|"kty"|^(LS0tLS1CRUdJTi|MII[\w+/]{40}|MC4CAQAw)`)
	// urlCredentials matches a password or a query, which no file path is likely to have.
	urlCredentials = regexp.MustCompile(`^[^/\\:]{2,}:.*@|\?.*=`)
)

// checkPublic refuses text that would carry a secret into logs or tokens.
func checkPublic(s setting, text string) error {
	switch {
	case secretLine.MatchString(text):
		return errors.New("takes in a jwt_secret line; put that on a line of its own, with no indentation")
	case keyMaterial.MatchString(text):
		return errors.New("holds a key itself; save the key in a file, and give that file's path")
	case s.mayBeURL() && !strings.Contains(text, "://") && urlCredentials.MatchString(text):
		return errors.New("looks like a URL with no scheme; start it with https://")
	}
	return nil
}
