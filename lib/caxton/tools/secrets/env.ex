defmodule Caxton.Tools.Secrets.Env do
  @moduledoc "Secrets from the node's environment variables. It gives those that its option `:only` names, and no others."

  @behaviour Caxton.Tools.Secrets

  @impl true
  def fetch(name, _context, opts),
    do: if(name in Keyword.get(opts, :only, []), do: System.fetch_env(name), else: :error)
end
