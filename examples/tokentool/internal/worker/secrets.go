package worker

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/execauth/execauth/tiToken/config"
)

const (
	signsTokens = "With this key a task can sign a token for any task, and start as any Dag."
	decrypts    = "With this key a task can decrypt the connections and variables in any copy of the database."
	hasBackend  = "A task can ask the secrets backend for any secret that this host may read, and the gateway is not asked."

	// Airflow writes new keys into the airflow.cfg that it makes on a host that has none. They look like the deployment's.
	notNeeded    = "A worker does not need it. Remove it, also from an airflow.cfg that Airflow made here."
	onlyOnServer = "Give the backend and its credentials only to the API server, which looks secrets up for workers."
)

// secrets are the settings that matter whatever their value is, so none of their commands is run.
var secrets = []struct {
	section, key    string
	find            func(s *config.Sources, section, key string) []config.Place
	level           Level
	meaning, remedy string
}{
	{"api_auth", "jwt_secret", (*config.Sources).FindSecret, Warning, signsTokens, notNeeded},
	{"core", "fernet_key", (*config.Sources).FindSecret, Warning, decrypts, notNeeded},
	{"secrets", "backend", (*config.Sources).Find, Warning, hasBackend, onlyOnServer},
	{"secrets", "backend_kwargs", (*config.Sources).FindSecret, Warning, hasBackend, onlyOnServer},
	{"workers", "secrets_backend", (*config.Sources).Find, Warning, hasBackend, onlyOnServer},
	{"workers", "secrets_backend_kwargs", (*config.Sources).FindSecret, Warning, hasBackend, onlyOnServer},
	{
		"api", "secret_key", (*config.Sources).FindSecret, Note,
		"With this key a task can read any task's log from the log server of a worker or a triggerer.",
		"The worker's own log server needs the key. With remote logging, you can do without both.",
	},
}

func (h Host) checkSecrets(ctx context.Context) (found Report) {
	for _, s := range secrets {
		for _, p := range s.find(h.Settings, s.section, s.key) {
			if holdsSomething(ctx, p) {
				found = append(found, Finding{s.level, p.String(), s.meaning, s.remedy})
			}
		}
	}
	return found
}

// holdsSomething runs no command. A value that Airflow cannot read is still there for a task to read.
func holdsSomething(ctx context.Context, p config.Place) bool {
	if p.Indirect {
		return true
	}
	text, err := p.Text(ctx)
	return err != nil || !slices.Contains([]string{"", "{}"}, strings.TrimSpace(text))
}

// checkPrivateKey lets a path pass if the key is not there for this user, since one airflow.cfg may serve every host.
func (h Host) checkPrivateKey(ctx context.Context) (found Report) {
	for _, p := range h.Settings.Find("api_auth", "jwt_private_key_path") {
		switch path, err := p.Text(ctx); {
		case err != nil:
			found = append(found, unreadable(p, err))
		case strings.Contains(path, "-----BEGIN") || mayRead(path): // The setting may hold the key itself, by mistake.
			found = append(found, Finding{Warning, p.String(), signsTokens, "A worker does not need the key. Take the file off this host."})
		}
	}
	return found
}

// mayRead reports false only if the file is surely out of this user's reach. It reads nothing.
func mayRead(path string) bool {
	info, err := os.Stat(path)
	if err == nil && info.Mode().IsRegular() { // Opening a pipe could wait for ever.
		var file *os.File
		if file, err = os.Open(path); err == nil { //nolint:gosec // The operator names it.
			_ = file.Close()
		}
	}
	return !outOfReach(err)
}

func outOfReach(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)
}

// checkVariables finds the secrets that are not settings.
func (h Host) checkVariables() (found Report) {
	const (
		ungated = "Every task can read it, and the gateway is not asked."
		moveIt  = "Set it on the API server instead, which looks it up for workers."
	)
	for _, variable := range slices.Sorted(slices.Values(h.Environ)) {
		name, value, _ := strings.Cut(variable, "=")
		add := func(meaning, remedy string) {
			found = append(found, Finding{Warning, "the variable " + strconv.Quote(name), meaning, remedy})
		}
		switch {
		case value == "":
		case name == "AIRFLOW_CONN_AIRFLOW_DB", name == "KEDA_DB_CONN": // from Airflow's Helm chart
			add(opensDatabase, "A worker does not need it. Remove it.")
		case name == "FERNET_KEY": // from the .env of Airflow's compose file
			add(decrypts, "A worker does not need it. Remove it.")
		case strings.HasPrefix(name, "AIRFLOW_CONN_"), strings.HasPrefix(name, "AIRFLOW_VAR_"):
			add(ungated, moveIt)
		}
	}
	return found
}
