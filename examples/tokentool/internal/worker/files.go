package worker

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// credentialFiles are only looked for. None is opened.
var credentialFiles = []struct{ path, meaning, remedy string }{
	{
		"/var/run/secrets/kubernetes.io/serviceaccount/token",
		"A task can act as the pod's service account. If that may create pods, the task can mount any secret of the namespace, the seal key too.",
		"Set automountServiceAccountToken to false, and take the account's rights to pods away.",
	},
	{
		"/var/run/docker.sock",
		"A task that may use this socket can read the variables and files of every container, the seal key too.",
		"Do not give the socket to workers.",
	},
}

func (h Host) checkCredentialFiles() (found Report) {
	for _, file := range credentialFiles {
		if _, err := os.Stat(filepath.Join(h.Root, file.path)); !outOfReach(err) {
			found = append(found, Finding{Warning, file.path, file.meaning, file.remedy})
		}
	}
	return found
}

// checkCode finds the code of other Dags that a task can change. A folder on a volume
// of its own is, as a rule, the Dag processor's too. A folder in a container's image is not.
func (h Host) checkCode(ctx context.Context) (found Report) {
	const remedy = "Make the folder read-only for workers."
	for _, name := range []string{"dags", "plugins"} {
		folder := filepath.Join(h.airflowHome(), name)
		subject := "[core] " + name + "_folder (default)"
		if places := h.Settings.Find("core", name+"_folder"); len(places) > 0 {
			var err error
			if folder, err = places[0].Text(ctx); err != nil {
				found = append(found, unreadable(places[0], err))
				continue
			}
			subject = places[0].String()
		}

		changes := "A task can change the code in " + strconv.Quote(folder)
		switch {
		case !mayWrite(folder):
		case onOneVolume(folder, h.Root):
			found = append(found, Finding{Note, subject, changes + ", which other Dags run on this host.", remedy})
		default:
			found = append(found, Finding{
				Warning, subject, changes + ", a mounted volume. A Dag processor that shares the volume runs that code beside the database.", remedy,
			})
		}
	}
	return found
}

func (h Host) airflowHome() string {
	variables := map[string]string{"AIRFLOW_HOME": "~/airflow"}
	variables["HOME"], _ = os.UserHomeDir() // With no home, the default folders are not found.
	for _, variable := range h.Environ {
		name, value, _ := strings.Cut(variable, "=")
		variables[name] = value
	}
	home := os.Expand(variables["AIRFLOW_HOME"], func(name string) string { return variables[name] })
	if rest, ok := strings.CutPrefix(home, "~/"); ok {
		return filepath.Join(variables["HOME"], rest)
	}
	return home
}
