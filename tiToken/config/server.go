package config

import (
	"cmp"
	"regexp"
	"strings"
)

// TLS is the settings in [api] for HTTPS between workers and the API server.
// Each path is "" if its setting is not set. [Load] opens none of the files.
type TLS struct {
	// Cert is the path in ssl_cert, the API server's certificate. If it is set,
	// Airflow marks its cookies Secure, and the Task SDK trusts the certificates in the file.
	Cert string

	// CAFile is the path in ssl_ca_file. The Task SDK trusts the certificate
	// authorities in that file, in place of the operating system's.
	CAFile string

	// ClientCert and ClientKey are the paths in client_ssl_cert and client_ssl_key,
	// which the Task SDK presents to the server. The SDK refuses one without the other.
	ClientCert, ClientKey string

	// UsePublicCerts is client_use_public_certs, which is true by default. If it
	// is true, the Task SDK also trusts the public certificate authorities.
	UsePublicCerts bool
}

// readServer reads the settings that describe Airflow's API server.
func (l *loader) readServer(s *Settings) {
	s.BaseURL = l.readBaseURL()
	s.AuthManager = cmp.Or(l.optional(authManager).text, "(unknown)")
	s.TLS = l.readTLS()
	if l.find(maxFailedHeartbeats) != nil { // Only to list it. Its default depends on the release.
		_, _ = l.lookUp(maxFailedHeartbeats)
	}
}

func (l *loader) readTLS() TLS {
	return TLS{
		Cert:           l.optional(serverCert).text,
		CAFile:         l.optional(caFile).text,
		ClientCert:     l.optional(clientCert).text,
		ClientKey:      l.optional(clientKey).text,
		UsePublicCerts: l.boolean(l.optional(usePublicCerts)),
	}
}

var (
	// ignoredInURL matches what Python's urlsplit drops: spaces and control characters at the start, and any tab or line end.
	ignoredInURL = regexp.MustCompile(`^[\x00-\x20]+|[\t\r\n]`)
	// spacedHost matches a host with spaces after it. They do not reach the path, so Airflow's API server does not mind them.
	spacedHost = regexp.MustCompile(`^(\w+://[^/?# ]+) +([/?#]|$)`)
)

// readBaseURL returns base_url in a form in which net/url finds the path that Airflow's API server finds.
func (l *loader) readBaseURL() string {
	v := l.read(baseURL)
	text := spacedHost.ReplaceAllString(ignoredInURL.ReplaceAllString(v.text, ""), "$1$2")
	if strings.ContainsFunc(text, isSpace) || quoted.MatchString(text) {
		l.warn(v, "has a space, a comment or quotes, which Airflow takes for part of the URL; remove them")
	}
	return text
}

// optional reads a setting that tokens do not depend on. A fault in it is only
// a warning, so that a program that has no use for the setting still starts.
func (l *loader) optional(s setting) value {
	v, err := l.lookUp(s)
	if err != nil {
		l.warn(v, err.Error()+"; until then it counts as empty")
	}
	return v
}

func (l *loader) boolean(v value) bool {
	truth, ok := parseBool(v.text)
	if !ok && !v.broken {
		l.warn(v, "is neither True nor False, which stops Airflow's workers; here it counts as False")
	}
	return truth
}

// parseBool reads text as Airflow does, which allows a comment after this one kind of value.
func parseBool(text string) (truth, ok bool) {
	word, _, _ := strings.Cut(text, "#")
	switch strings.ToLower(trimSpace(word)) {
	case "true", "t", "1":
		return true, true
	case "false", "f", "0":
		return false, true
	}
	return false, false
}
