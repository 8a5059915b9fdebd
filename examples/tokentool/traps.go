package main

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/execauth/execauth/tiToken/config"
)

// A release is the minor number of an Airflow 3 release: 1 for 3.1.8.
type release int

const (
	anyRelease    release = -1 // The user named none.
	latestRelease release = 4  // that this program was tested with
	everAfter     release = math.MaxInt
)

func (r release) String() string { return fmt.Sprintf("3.%d", r) }

var releaseName = regexp.MustCompile(`^3\.(\d{1,3})(\.\w+)?$`)

func parseRelease(text string) (release, error) {
	match := releaseName.FindStringSubmatch(text)
	if match == nil {
		return 0, errors.New("not a release of Airflow 3, such as 3.1 or 3.1.8")
	}
	minor, err := strconv.Atoi(match[1])
	return release(minor), err
}

// A trap is a setting that works here, but does harm in some releases of Airflow.
type trap struct {
	first, last release
	text        string
}

// formerHeartbeatTries is how often a worker before 3.4 tried by default, before it killed a task: 3 heartbeats of 5 tries.
const formerHeartbeatTries = 15

func findTraps(s *config.Settings) []trap {
	var traps []trap
	add := func(found bool, endsWith release, format string, args ...any) {
		if found {
			traps = append(traps, trap{0, endsWith - 1, fmt.Sprintf(format, args...)})
		}
	}

	const algorithm = "[api_auth] jwt_algorithm"
	switch {
	case s.Algorithms != nil:
	case s.JWKS != nil:
		add(true, 2, "with a JWKS and no %s, the API server can verify no token; name the algorithm of the keys", algorithm)
	case s.PrivateKey != nil && isConfigured(s, algorithm):
		add(true, 2, "with a private key and %s = GUESS, the API server can verify no token; set it to %s", algorithm, s.PrivateKey.Algorithm())
	case s.PrivateKey != nil:
		add(s.PrivateKey.Algorithm() == "RS256", 2,
			"with an RSA key and no %s, Airflow signs RS512 and then refuses every token, its own too; set it to RS256", algorithm)
	}

	add(s.Execution.WorkloadLifetime > s.Execution.Lifetime, 2,
		"a queued task's token lasts [execution_api] jwt_expiration_time (%s), and not [scheduler] task_queued_timeout (%s), "+
			"so a task that waits longer cannot start; raise jwt_expiration_time", s.Execution.Lifetime, s.Execution.WorkloadLifetime)

	signed, checked := userAudiences(s)
	add(signed != checked, 3, "users' tokens are signed with [api] jwt_audience (%q) and checked against [api_auth] jwt_audience (%q), "+
		"so no login works; give both one value", signed, checked)

	add(s.TLS.ClientCert != "", 2, "workers ignore [api] client_ssl_cert, and present no certificate")
	add(s.TLS.CAFile != "", 3, "workers ignore [api] ssl_ca_file; put the authority's certificate in their [api] ssl_cert")
	add(!s.TLS.UsePublicCerts, 3, "workers ignore [api] client_use_public_certs, and trust the public authorities")

	const heartbeats = "[workers] max_failed_heartbeats"
	if n, err := strconv.ParseFloat(strings.TrimSpace(valueOf(s, heartbeats).Text), 64); err == nil && n < formerHeartbeatTries {
		traps = append(traps, trap{4, everAfter, fmt.Sprintf("a worker tries each heartbeat only once, so with %s = %g a short outage "+
			"or a restart kills running tasks; an older airflow.cfg has 3 written out, so remove the setting to get the default of 30", heartbeats, n)})
	}
	return traps
}

// userAudiences returns the two audiences of users' tokens as Airflow before 3.3 reads them.
func userAudiences(s *config.Settings) (signed, checked string) {
	signed, checked = "apache-airflow", "apache-airflow"
	old, current := valueOf(s, "[api] jwt_audience"), valueOf(s, "[api_auth] jwt_audience")
	if old.Source != "" {
		signed = old.Text
	}
	if current.Source != old.Source { // Otherwise config took the value from the old place.
		checked = current.Text
	}
	return signed, checked
}

func valueOf(s *config.Settings, name string) config.Value {
	if i := slices.IndexFunc(s.Values, func(v config.Value) bool { return v.Name == name }); i >= 0 {
		return s.Values[i]
	}
	return config.Value{}
}

func isConfigured(s *config.Settings, name string) bool { return valueOf(s, name).Source != "default" }

// releases names the releases that have the trap, such as "3.0 and 3.1 only".
func (t trap) releases() string {
	if t.last == everAfter {
		return t.first.String() + " and later"
	}
	var earlier []string
	for r := t.first; r < t.last; r++ {
		earlier = append(earlier, r.String())
	}
	return fmt.Sprintf("%s and %s only", strings.Join(earlier, ", "), t.last)
}
