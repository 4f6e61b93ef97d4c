defmodule Caxton.Web.Dashboard do
  @moduledoc false
  # priv/dashboard as one page. Its policy lets nothing run or load but its own script and style.

  [html, style, script] =
    for file <- ~w(index.html dashboard.css dashboard.js) do
      @external_resource path = Path.expand("../../../priv/dashboard/#{file}", __DIR__)
      File.read!(path)
    end

  hash = &"'sha256-#{Base.encode64(:crypto.hash(:sha256, &1))}'"

  @page html
        |> String.replace("<!-- style -->", "<style>#{style}</style>")
        |> String.replace("<!-- script -->", ~s(<script type="module">#{script}</script>))

  @policy "default-src 'none'; connect-src 'self'; img-src data:; style-src #{hash.(style)}; script-src #{hash.(script)}; " <>
            "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

  @spec page(pos_integer()) :: Caxton.Web.Request.response()
  def page(status),
    do:
      Caxton.Web.Response.new(status, "text/html; charset=utf-8", @page, [
        {"content-security-policy", @policy}
      ])
end
