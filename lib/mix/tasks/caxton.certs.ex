defmodule Mix.Tasks.Caxton.Certs do
  @shortdoc "Makes and renews certificates for mutual TLS"

  @moduledoc """
  Makes a certificate for each name. It first makes a certificate authority, if there is none.

      mix caxton.certs app@10.0.0.1 app@db.internal
      mix caxton.certs --renew

    * `--dir` is where the files go, `certs` by default. Keep it out of version control.
    * `--days` is how long a certificate lasts, 90 by default. The authority lasts ten years.
    * `--renew` replaces the named certificates, or all of them if no name is given. It also
      extends the authority.

  | File | Holds | Goes to |
  |---|---|---|
  | `ca.key` | The authority's key | Nowhere |
  | `ca.crt` | The authority's certificate | Every node |
  | `NAME.pem` | A certificate and its key | That node |
  | `NAME.conf` | The node's `-ssl_dist_optfile`, with this machine's paths to `NAME.pem` and `ca.crt` | That node |

  A name is that of a node, a host, or a client of the [HTTP API](http-api.md).
  [Cluster](cluster.md#mutual-tls) shows the flags that start a node with these files.
  """

  use Mix.Task

  alias Caxton.Cluster.Certificates
  alias Mix.Caxton.PrivateFile

  @authority_days 3_650

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: Mix.Caxton.CLI.unless_help(__MODULE__, args, &perform/1)

  defp perform(args) do
    {opts, names} =
      OptionParser.parse!(args, strict: [dir: :string, days: :integer, renew: :boolean])

    dir = Path.expand(Keyword.get(opts, :dir, "certs"))
    days = Keyword.get(opts, :days, 90)
    renew? = Keyword.get(opts, :renew, false)

    if days not in 1..@authority_days do
      Mix.raise("--days must be from 1 to #{@authority_days}, got: #{days}")
    end

    if names == [] and not renew?, do: Mix.raise("usage: mix caxton.certs NAME... | --renew")
    Enum.each(names, &check_name!(&1, dir, renew?))

    authority = authority!(dir, renew?)
    names = if names == [], do: issued_names(dir), else: names
    Enum.each(names, &issue(dir, authority, &1, days))
  end

  defp check_name!(name, dir, renew?) do
    cond do
      byte_size(name) > 64 or not (name =~ ~r/\A(\w[\w.-]*@)?[\w:][\w.:-]*\z/) ->
        Mix.raise("#{inspect(name)} is not a node or host name of at most 64 characters")

      File.exists?(Path.join(dir, name <> ".pem")) and not renew? ->
        Mix.raise("#{name} has a certificate; to replace it, add --renew")

      true ->
        :ok
    end
  end

  defp issued_names(dir) do
    for file <- Enum.sort(File.ls!(dir)), Path.extname(file) == ".pem", do: Path.rootname(file)
  end

  defp authority!(dir, renew?) do
    path = Path.join(dir, "ca.key")
    # If nodes may already trust an authority, a new one must not take its place.
    must_exist? = renew? or File.exists?(Path.join(dir, "ca.crt"))

    case File.read(path) do
      {:ok, pair} ->
        # Extending it is also the check that the file is intact.
        extended = extend!(pair, path)
        if renew?, do: save_authority(dir, extended), else: pair

      {:error, :enoent} when not must_exist? ->
        save_authority(dir, Certificates.authority(nil, @authority_days))

      {:error, reason} ->
        Mix.raise("cannot read the authority #{path}: #{:file.format_error(reason)}")
    end
  end

  defp extend!(pair, path) do
    Certificates.authority(pair, @authority_days)
  rescue
    # Only the exception's name is shown, because its message could hold the key.
    error ->
      cause = inspect(error.__struct__)
      Mix.raise("#{path} does not hold an authority's certificate and key (#{cause})")
  end

  defp save_authority(dir, pair) do
    File.mkdir_p!(dir)
    PrivateFile.write!(Path.join(dir, "ca.key"), pair)
    PrivateFile.write!(Path.join(dir, "ca.crt"), Certificates.public(pair))
    File.chmod!(Path.join(dir, "ca.crt"), 0o644)
    pair
  end

  defp issue(dir, authority, name, days) do
    pem = Path.join(dir, name <> ".pem")
    conf = Path.join(dir, name <> ".conf")
    PrivateFile.write!(pem, Certificates.issue(authority, name, days))

    # Only a node needs this file. An existing one is kept, because it may have been edited.
    if String.contains?(name, "@") and not File.exists?(conf) do
      File.write!(conf, distribution_config(pem, Path.join(dir, "ca.crt")))
    end

    Mix.shell().info("Wrote #{Path.relative_to_cwd(pem)}, good for #{days} days")
  end

  defp distribution_config(certfile, cacertfile) do
    common = [
      certfile: to_charlist(certfile),
      cacertfile: to_charlist(cacertfile),
      verify: :verify_peer,
      versions: [:"tlsv1.3"]
    ]

    terms = [server: common ++ [fail_if_no_peer_cert: true], client: common]
    :unicode.characters_to_binary(:io_lib.format(~c"%% coding: utf-8~n~tp.~n", [terms]))
  end
end
