package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/execauth/execauth/tiToken"
)

// maxSeconds is 100 years, which leaves room to add durations without overflow.
const maxSeconds = 100 * 365 * 24 * 60 * 60

var errEmpty = errors.New("is empty, or starts with a comma; give it a value, or remove it to get the default")

// readNames reads the audiences and the issuer. Airflow splits only the
// Execution API's audience and the REST API's issuer at commas.
func (l *loader) readNames(s *Settings) {
	if v := l.read(issuer); v.text != "" {
		s.Execution.Issuer, s.REST.Issuer = []string{v.text}, l.list(v)
		if strings.Contains(v.text, ",") {
			l.warn(v, "is a list only for the REST API; as in Airflow, the Execution API takes it whole, commas included")
		}
	} else if v.source != fromDefault {
		l.warn(v, "is empty, which means no issuer here, but makes Airflow's Execution API refuse every token; remove it")
	}

	s.Execution.Audience = l.list(l.read(executionAudience))
	v := l.read(restAudience)
	s.REST.Audience = []string{v.text}
	if l.find(oldRESTAudience) != nil {
		_, _ = l.lookUp(oldRESTAudience) // Only to list it: Airflow before 3.3 signs with it even beside the other.
	}
	switch {
	case v.broken:
	case v.text == "":
		l.fail(v, errEmpty)
	case strings.Contains(v.text, ","):
		l.warn(v, "is not a list; as in Airflow, it is taken whole, commas included")
	case slices.Contains(s.Execution.Audience, v.text):
		l.warn(v, fmt.Sprintf("is also in %s, so one API may accept the other's tokens; give each its own audience", executionAudience))
	}
}

// list splits v at commas. It leaves out empty items, which would match an empty claim.
func (l *loader) list(v value) []string {
	items := strings.Split(v.text, ",")
	for i, item := range items {
		items[i] = trimSpace(item)
	}
	if items[0] == "" {
		if !v.broken {
			l.fail(v, errEmpty)
		}
		return nil
	}
	return slices.DeleteFunc(items, func(item string) bool { return item == "" })
}

func (l *loader) readTimes(s *Settings) {
	s.Execution.Lifetime = l.duration(executionLifetime, 1)
	s.Execution.WorkloadLifetime = l.duration(workloadLifetime, 1)
	s.REST.Lifetime = l.duration(restLifetime, 1)
	s.CLILifetime = l.duration(cliLifetime, 1)

	skew := cmp.Or(l.duration(leeway, 0), tiToken.NoLeeway)
	s.Execution.Leeway, s.REST.Leeway = skew, skew
}

// decimal matches what strconv.ParseFloat and Python's float both read.
var decimal = regexp.MustCompile(`^[0-9_.eE+-]+$`)

// duration reads a setting in seconds, of which there must be at least least.
func (l *loader) duration(s setting, least float64) time.Duration {
	v := l.read(s)
	text := trimSpace(v.text)
	seconds, err := strconv.ParseFloat(text, 64)
	switch {
	case v.broken:
	case err != nil || !decimal.MatchString(text):
		l.fail(v, fmt.Errorf("is not a number; write seconds with no unit, quotes or comment, such as %s", s.fallback))
	case seconds != math.Trunc(seconds) && s != workloadLifetime: // Airflow reads only that one as a float.
		l.fail(v, errors.New("must be a whole number of seconds"))
	case seconds < least || seconds > maxSeconds:
		l.fail(v, fmt.Errorf("must be between %g s and 100 years", least))
	default:
		return time.Duration(seconds) * time.Second // Tokens count whole seconds.
	}
	return 0
}
