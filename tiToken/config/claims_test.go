package config_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

func TestDefaultsAreThoseOfTheTokenPackage(t *testing.T) {
	s := file(withSecret).load(t)
	for api, got := range map[tiToken.API]tiToken.Config{tiToken.ExecutionAPI: s.Execution, tiToken.RESTAPI: s.REST} {
		want, got := tiToken.Config{API: api, Key: got.Key, Logger: got.Logger}.WithDefaults(), got.WithDefaults()
		want.Now, got.Now = nil, nil
		assert.Equal(t, want, got)
	}
	assert.Equal(t, time.Hour, s.CLILifetime)
	assert.Empty(t, s.BaseURL)
	assert.Nil(t, s.JWKS)
	assert.Nil(t, s.PrivateKey)
}

func TestEachTimeReachesItsField(t *testing.T) {
	s := file(withSecret+"jwt_expiration_time = 1_000\njwt_cli_expiration_time = 2e1\n"+
		"[execution_api]\njwt_expiration_time = 030.0\n[scheduler]\ntask_queued_timeout = 40.9", auth+"JWT_LEEWAY= +5\n").load(t)
	assert.Equal(t, 1000*time.Second, s.REST.Lifetime)
	assert.Equal(t, 20*time.Second, s.CLILifetime)
	assert.Equal(t, 30*time.Second, s.Execution.Lifetime)
	assert.Equal(t, 40*time.Second, s.Execution.WorkloadLifetime)
	assert.Equal(t, 5*time.Second, s.Execution.Leeway)
	assert.Equal(t, 5*time.Second, s.REST.Leeway)
}

func TestZeroLeewayMeansNone(t *testing.T) {
	s := file(withSecret + "jwt_leeway = 0").load(t)
	assert.Equal(t, tiToken.NoLeeway, s.Execution.Leeway)
	assert.Equal(t, tiToken.NoLeeway, s.REST.Leeway)
}

func TestBadTimeNeverBecomesADefault(t *testing.T) {
	for _, variable := range []string{
		auth + "JWT_EXPIRATION_TIME", auth + "JWT_CLI_EXPIRATION_TIME",
		"AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME", "AIRFLOW__SCHEDULER__TASK_QUEUED_TIMEOUT",
	} {
		for _, text := range []string{"0", "0.5", "-1", "", "10m", `"60"`, "60 # s", "0x1p4", "nan", "inf", "1e30", "1__0", hidden} {
			assert.Contains(t, refusal(t, file(withSecret, variable+"="+text).options(t)), "("+variable+")", text)
		}
	}
	assert.Contains(t, refusal(t, file(withSecret+"jwt_leeway = -1").options(t)), "between 0 s and")
	assert.Contains(t, refusal(t, file(withSecret+"jwt_leeway = 1.5").options(t)), "whole number")
}

func TestCommasSplitOnlyWhereAirflowSplits(t *testing.T) {
	s := file(withSecret + "jwt_issuer = a, b\njwt_audience = c, d\n[execution_api]\njwt_audience = e ,\n  f,").load(t)
	assert.Equal(t, []string{"a", "b"}, s.REST.Issuer)
	assert.Equal(t, []string{"a, b"}, s.Execution.Issuer)
	assert.Equal(t, []string{"c, d"}, s.REST.Audience)
	assert.Equal(t, []string{"e", "f"}, s.Execution.Audience)
	assertWarning(t, "the Execution API takes it whole", s)
	assertWarning(t, "is not a list", s)
}

func TestEmptyNameIsAnErrorWhereOneIsNeeded(t *testing.T) {
	for _, variable := range []string{
		auth + "JWT_AUDIENCE=", auth + "JWT_ALGORITHM=", auth + "JWT_ISSUER=,a", "AIRFLOW__EXECUTION_API__JWT_AUDIENCE=",
	} {
		assert.Contains(t, refusal(t, file(withSecret, variable).options(t)), "is empty", variable)
	}
	s := file(withSecret+"jwt_issuer = a", auth+"JWT_ISSUER=").load(t)
	assert.Empty(t, s.Execution.Issuer)
	assertWarning(t, "means no issuer here", s)
}

func TestSharedAudienceDrawsAWarning(t *testing.T) {
	s := file(withSecret, "AIRFLOW__EXECUTION_API__JWT_AUDIENCE=tasks,apache-airflow").load(t)
	assertWarning(t, "one API may accept the other's tokens", s)
}

func TestDeprecatedPlacesRankAsInAirflow(t *testing.T) {
	old := []string{"AIRFLOW__API__JWT_AUDIENCE=old", "AIRFLOW__WEBSERVER__BASE_URL=/old"}
	s := file(withSecret+"jwt_audience = new\n[api]\nbase_url = /new", old...).load(t)
	assert.Equal(t, []string{"new"}, s.REST.Audience)
	assert.Equal(t, "/old", s.BaseURL)
	assertWarning(t, "deprecated [webserver] base_url", s)

	s = file(withSecret + "[api]\njwt_audience = old\nbase_url = /new\n[webserver]\nbase_url = /old").load(t)
	assert.Equal(t, []string{"old"}, s.REST.Audience)
	assert.Equal(t, "/new", s.BaseURL)
	assertWarning(t, "deprecated [api] jwt_audience", s)
}

func TestEveryBadSettingIsReportedAtOnce(t *testing.T) {
	opts := file("[api_auth]\njwt_secret = 5%\njwt_leeway = soon\njunk", auth+"JWT_ALGORITHM=none", auth+"TRUSTED_JWKS_URL=ftp://a").options(t)
	lines := strings.Split(refusal(t, opts), "\n")
	assert.Len(t, lines, 5, "and none twice")
	for _, want := range []string{
		opts.File + ":4: ", "[api_auth] jwt_secret (" + opts.File + ":2)", "[api_auth] jwt_leeway (" + opts.File + ":3)",
		"[api_auth] jwt_algorithm (AIRFLOW__API_AUTH__JWT_ALGORITHM)", "[api_auth] trusted_jwks_url (AIRFLOW__API_AUTH__TRUSTED_JWKS_URL)",
	} {
		assert.Contains(t, strings.Join(lines, "\n"), want)
	}
}

func TestValuesSayWhereEachCameFrom(t *testing.T) {
	opts := file(withSecret+"jwt_kid = one\n two", auth+"JWT_LEEWAY=3").options(t)
	assert.Subset(t, load(t, opts).Values, []config.Value{
		{Name: "[api_auth] jwt_secret", Source: opts.File + ":2", Text: "(hidden)"},
		{Name: "[api_auth] jwt_kid", Source: opts.File + ":3", Text: "one ..."},
		{Name: "[api_auth] jwt_leeway", Source: auth + "JWT_LEEWAY", Text: "3"},
		{Name: "[api_auth] jwt_expiration_time", Source: "default", Text: "86400"},
	})
}

func TestValuesLeaveOutTheCredentialsOfAURL(t *testing.T) {
	for url, want := range map[string]string{
		"https://ada:pw@host/a?token=t#f": "https://host/a",
		"https://ada:12/pw@host/a":        "https://host/a",
		"https://ada:p#w@host/a":          "https://",
		"https://host/a?token=t@u":        "https://",
		"/a":                              "/a",
	} {
		s := file(withSecret, "AIRFLOW__API__BASE_URL="+url).load(t)
		assert.Equal(t, url, s.BaseURL)
		assert.Contains(t, s.Values, config.Value{Name: "[api] base_url", Source: "AIRFLOW__API__BASE_URL", Text: want})
	}
}

func TestWarningsGoToTheLoggerWhichTheConfigsGetToo(t *testing.T) {
	var log testkit.Log
	opts := env(secretVar + "'short'").options(t)
	opts.Logger = log.Logger()
	s := testkit.Must(config.Load(t.Context(), opts))
	assert.Contains(t, log.String(), s.Warnings[0])
	assert.Equal(t, 1, strings.Count(log.String(), "level=WARN"), "the short secret is for the generator to warn of")
	assert.Same(t, opts.Logger, s.Execution.Logger)
	assert.Same(t, opts.Logger, s.REST.Logger)
}
