package config

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// secretPlaces returns the places that set the secret, in Airflow's order.
func (l *loader) secretPlaces() []*place { return l.places(secret, secretForms...) }

// readSecret returns the secret from the first place that gives one.
func (l *loader) readSecret(ctx context.Context) value {
	places := l.secretPlaces()
	for i, p := range places {
		text, err := l.resolve(ctx, p)
		v := value{setting: p.setting, source: p.source, text: text}
		if err == nil && text == "" && p.form != written {
			if p.inFile && i+1 < len(places) {
				continue // In the file, Airflow goes on from an empty _cmd to _secret.
			}
			err = errors.New("gave an empty secret")
		}
		if err != nil {
			l.fail(v, err)
			return value{setting: p.setting, source: p.source, broken: true}
		}

		l.warnOfSurprises(v, p)
		if i+1 < len(places) && places[i+1].inFile == p.inFile {
			l.warn(v, fmt.Sprintf("wins over %s (%s); keep one of them", places[i+1].setting, places[i+1].source))
		}
		return v
	}
	return value{setting: secret, source: fromDefault}
}

// resolve returns the value that p gives.
func (l *loader) resolve(ctx context.Context, p *place) (string, error) {
	if p.form == written {
		return l.expanded(p)
	}
	// Airflow expands no $NAME in a command or a name, nor in what they give.
	text, err := l.interpolated(p)
	if err != nil {
		return "", err
	}
	if p.form == fromBackend {
		return l.askBackend(ctx, p, text)
	}

	output, err := l.run(ctx, text)
	if !utf8.ValidString(output) {
		l.warn(value{setting: p.setting, source: p.source},
			"printed bytes that are not UTF-8; as in Airflow, they are left out of the secret")
	}
	return strings.ToValidUTF8(output, ""), err
}

func (l *loader) askBackend(ctx context.Context, p *place, name string) (string, error) {
	if l.opts.Secret == nil {
		// Going on to the next place could give a key other than Airflow's.
		plain := strings.TrimSuffix(p.setting.variable(), "_SECRET")
		return "", fmt.Errorf("needs a secrets backend, and this program has none; set %s or %[1]s_CMD instead", plain)
	}
	text, err := l.opts.Secret(ctx, name)
	if err != nil {
		return "", fmt.Errorf("the secrets backend failed: %w", err)
	}
	return text, nil
}

var (
	quoted        = regexp.MustCompile(`(?s)^(".*"|'.*')$`)
	inlineComment = regexp.MustCompile(`\s[#;]`)
	variable      = regexp.MustCompile(`\$(\{\w+\}|[A-Za-z_]\w*)`)
)

// warnOfSurprises warns where the secret is probably not what its author meant,
// so that a copy of it, written another way, would differ.
func (l *loader) warnOfSurprises(v value, p *place) {
	warnIf := func(surprising bool, warning string) {
		if surprising {
			l.warn(v, warning)
		}
	}
	trimmed := trimSpace(v.text)
	warnIf(trimmed != v.text, "starts or ends with a newline or space, which is part of the secret, as in Airflow")
	warnIf(quoted.MatchString(trimmed), "is in quotes, which are part of the secret, as in Airflow")
	if p.form != written {
		return
	}
	warnIf(p.inFile && strings.Contains(p.raw, "\n"), "goes on over the indented lines below it, which are part of the secret, as in Airflow")
	warnIf(p.inFile && inlineComment.MatchString(p.raw), "seems to end in a comment, which is part of the secret, as in Airflow")
	warnIf(strings.Contains(p.raw, "%%"), `has "%%", which is one character of the secret in airflow.cfg and two in a variable`)
	warnIf(variable.MatchString(v.text), "has a $NAME that is not set, so the name itself is part of the secret, as in Airflow")

	onlyNames := variable.ReplaceAllString(p.raw, "") == ""
	warnIf(!onlyNames && l.env.expandHome(l.env.expandVariables(p.raw)) != p.raw,
		"has a $NAME or ~ that was replaced, as in Airflow; a host with other variables gets another secret")
}
