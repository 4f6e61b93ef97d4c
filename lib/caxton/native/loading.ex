defmodule Caxton.Native.Loading do
  @moduledoc false
  # Loads the NIF, either from a release's download or from the build in priv/native. The Mix
  # project is read only at compile time.

  @targets ~w(aarch64-apple-darwin x86_64-apple-darwin
              aarch64-unknown-linux-gnu x86_64-unknown-linux-gnu
              aarch64-unknown-linux-musl x86_64-unknown-linux-musl)

  @precompiled? Mix.Project.config()[:caxton_nif][:precompiled?] == true

  defmacro __using__(_opts) do
    project = Mix.Project.config()
    if project[:caxton_nif][:precompiled?], do: download(project), else: built()
  end

  # Mix loads a module to call this hook, and a NIF cannot be loaded again over its old code. So
  # the hook is here and not in Caxton.Native. `apply/3` keeps Mix out of the runtime dependencies.
  @spec __mix_recompile__?() :: boolean()
  def __mix_recompile__? do
    project = apply(Mix.Project, :config, [])
    project[:caxton_nif][:precompiled?] != @precompiled?
  end

  defp download(project) do
    url = System.get_env("CAXTON_NIF_URL") || project[:caxton_nif][:base_url]

    # rustler_precompiled fails on an address with no path.
    base_url = String.trim_trailing(url, "/") <> "/"

    quote do
      use RustlerPrecompiled,
        otp_app: :caxton_ex,
        crate: "caxton_nif",
        version: unquote(project[:version]),
        base_url: unquote(base_url),
        targets: unquote(@targets),
        nif_versions: ["2.15"]
    end
  end

  defp built do
    quote do
      @on_load :load

      defp load do
        :caxton_ex
        |> :code.priv_dir()
        |> :filename.join(~c"native/libcaxton_nif")
        |> :erlang.load_nif(0)
      end
    end
  end
end
