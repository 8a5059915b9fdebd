package config_test

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/config"
)

func (d deployment) read(t *testing.T) *config.Sources {
	t.Helper()
	sources, err := config.Read(d.options(t))
	require.NoError(t, err)
	return sources
}

func TestEveryPlaceOfASettingIsFoundInAirflowsOrder(t *testing.T) {
	const lines = "sql_alchemy_conn_secret = a\nsql_alchemy_conn_cmd = b\nsql_alchemy_conn = c\n"
	sources := file("[core]\n"+lines+"[database]\n"+lines,
		"AIRFLOW__CORE__SQL_ALCHEMY_CONN=", "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_SECRET=d", "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_CMD=e").read(t)
	list := func(places []config.Place) (sources []string) {
		for _, p := range places {
			sources = append(sources, fmt.Sprint(filepath.Base(p.Source), " ", p.Indirect))
		}
		return sources
	}

	assert.Equal(t, []string{
		"AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_CMD true", "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_SECRET true", "AIRFLOW__CORE__SQL_ALCHEMY_CONN false",
		"airflow.cfg:8 false", "airflow.cfg:4 false", "airflow.cfg:7 true", "airflow.cfg:3 true", "airflow.cfg:6 true", "airflow.cfg:2 true",
	}, list(sources.FindSecret("database", "sql_alchemy_conn")))
	assert.Equal(t, []string{"AIRFLOW__CORE__SQL_ALCHEMY_CONN false", "airflow.cfg:8 false", "airflow.cfg:4 false"},
		list(sources.Find("database", "sql_alchemy_conn")))
	assert.Empty(t, sources.FindSecret("core", "fernet_key"))
}

func TestAPlaceGivesItsValueOnlyWhenAsked(t *testing.T) {
	ran := filepath.Join(t.TempDir(), "ran")
	sources := file("[core]\nfernet_key = 5%% of $A\nfernet_key_cmd = touch "+ran+"\nfernet_key_secret = "+hidden, "A="+hidden).read(t)
	places := sources.FindSecret("core", "fernet_key")
	require.Len(t, places, 3)
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%d"} {
		assertHidden(t, fmt.Sprintf(verb+verb, sources, places))
	}
	assert.Equal(t, "5% of "+hidden, testkit.Must(places[0].Text(t.Context())))

	assert.NoFileExists(t, ran)
	assert.Empty(t, testkit.Must(places[1].Text(t.Context())))
	assert.FileExists(t, ran)

	_, err := places[2].Text(t.Context())
	require.ErrorContains(t, err, "airflow.cfg:4): needs a secrets backend, and this program has none; set AIRFLOW__CORE__FERNET_KEY or")
	assertHidden(t, err.Error())
	_, err = config.Place{}.Text(t.Context())
	assert.Error(t, err)
}

func TestReadNeedsNoKeyButAWholeFile(t *testing.T) {
	var log testkit.Log
	opts := file("[api]\nssl_ca_file = ca.pem\nclient_use_public_certs = yes").options(t)
	opts.Logger = slog.New(slog.NewTextHandler(&log, nil))
	assert.Equal(t, config.TLS{CAFile: "ca.pem"}, testkit.Must(config.Read(opts)).TLS)
	assert.Contains(t, log.String(), "is neither True nor False")

	_, err := config.Read(file("[core]\n" + hidden).options(t))
	require.ErrorContains(t, err, "airflow.cfg:2: this line is neither")
	assertHidden(t, err.Error())
}
