package config

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// maxStrays bounds the warnings that one file can cause.
const maxStrays = 20

// A stray looks like a token setting, but is where Airflow does not read it.
type stray struct {
	message string
	isKey   bool // it was meant to give a key
}

var (
	keySettings   = []setting{secret, secretCommand, secretName, privateKeyPath, jwksURL}
	tokenSettings = append([]setting{
		algorithm, keyID, issuer, leeway, cliLifetime, restLifetime, executionLifetime,
		restAudience, executionAudience, oldRESTAudience,
	}, keySettings...)

	// lookalike matches a token setting's name, with the endings that people try. What
	// follows is never shown: in "jwt_secret c2VjcmV0==" the secret is part of the name.
	lookalike = regexp.MustCompile(`(?i)(jwt_(?:secret|private_key|algorithm|kid|issuer|audience|leeway|(?:cli_)?expiration_time)|` +
		`(?:trusted_)?jwks_url)(?:_cmd|_secret|_path|_file|_key){0,2}`)
)

// strays returns the misplaced settings in the variables and the file, those for keys first.
func (l *loader) strays() []stray {
	var forKeys, others []stray
	add := func(name, where, cause string) {
		meant := meantBy(name)
		s := stray{
			message: fmt.Sprintf("%s is ignored, here and by Airflow: %s; the setting is %s (%s)", where, cause, meant, meant.variable()),
			isKey:   slices.Contains(keySettings, meant),
		}
		if s.isKey && len(forKeys) < maxStrays {
			forKeys = append(forKeys, s)
		} else if !s.isKey && len(others) < maxStrays {
			others = append(others, s)
		}
	}

	for _, variable := range slices.Sorted(maps.Keys(l.env)) {
		if at := lookalike.FindStringIndex(variable); at != nil && isStrayVariable(variable) && !l.inserted[variable] {
			add(variable[at[0]:at[1]], variable[:at[1]], "no setting has this variable")
		}
	}
	for _, e := range l.file.entries {
		if at := lookalike.FindStringIndex(e.key); at != nil && !l.isRead(e) && !l.inserted[e.key] {
			add(e.key[at[0]:at[1]], fmt.Sprintf("[%.40s] %.80s (%s)", e.section, e.key[:at[1]], l.sourceOf(e)), whyIgnored(e))
		}
		for _, line := range e.lines[1:] {
			if name := lookalike.FindString(line); name != "" && strings.HasPrefix(line, name) {
				add(name, fmt.Sprintf("%s (below %s)", name, l.sourceOf(e)), "it is indented, so it continues the value above it")
			}
		}
	}
	return append(forKeys, others...)
}

// meantBy returns the setting that a match of lookalike stands for.
func meantBy(name string) setting {
	name = strings.ToLower(strings.ToUpper(name)) // Both, since (?i) also takes "ſ" for "s".
	stem := lookalike.FindStringSubmatch(name)[1]
	i := slices.IndexFunc(tokenSettings, func(s setting) bool { return s.key == name })
	if i < 0 {
		i = slices.IndexFunc(tokenSettings, func(s setting) bool { return strings.Contains(s.key, stem) })
	}
	return tokenSettings[i]
}

func isStrayVariable(variable string) bool {
	upper := strings.ToUpper(variable)
	return strings.HasPrefix(upper, "AIRFLOW_") &&
		!strings.HasPrefix(upper, "AIRFLOW_VAR_") && !strings.HasPrefix(upper, "AIRFLOW_CONN_") && // These belong to Dags.
		!isKnown(func(s setting) bool { return s.variable() == variable })
}

func (l *loader) isRead(e *entry) bool {
	return isKnown(func(s setting) bool {
		return s.key == e.key && (s.section == e.section || e.section == defaultSection && l.file.sections[s.section] != nil)
	})
}

func whyIgnored(e *entry) string {
	section, key := strings.ToLower(trimSpace(e.section)), strings.ToLower(e.key)
	switch {
	case slices.ContainsFunc(tokenSettings, func(s setting) bool { return s.section == section && s.key == key }):
		return "sections and names must be in lower case, with no spaces"
	case slices.ContainsFunc(tokenSettings, func(s setting) bool { return s.key == key }):
		return "it is under the wrong section"
	}
	return `no setting has this name, or the "=" after it is missing`
}
